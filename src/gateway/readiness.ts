/** Tells systemd that the gateway is up, by the protocol of sd_notify(3). */
import { messageOf } from '../errors.js';
import { requireAddon } from '../native/addon.js';
import type { Logger } from './log.js';

export function reportReady(log: Logger): void {
  const socket = process.env.NOTIFY_SOCKET;
  if (!socket) return;
  try {
    requireAddon().sendUnixDatagram(socket, Buffer.from('READY=1'));
  } catch (error) {
    log.warn(
      `cannot report to the service manager at ${socket} (${messageOf(error)}), so it may restart the gateway; let the service reach that socket`,
    );
  }
}
