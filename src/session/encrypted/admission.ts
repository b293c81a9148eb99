/** What a session does with the messages that anyone could have recorded: an initiation, and a query that it cannot read. */
import { NO_BYTES, read32 } from '../../bytes.js';
import { Verdict } from '../../stats/verdict.js';
import type { Datagram } from '../../transport/transport.js';
import type { SessionContext } from '../session.js';
import { TAG_BYTES } from './cipher.js';
import type { Initiator } from './initiator.js';
import { IDENTIFIER_AT, Type, parseInitiation } from './messages.js';
import { ephemeralIn } from './noise.js';
import type { Responder } from './responder.js';
import type { SharedKeys } from './shared-keys.js';

export class Admission {
  constructor(
    private readonly context: SessionContext,
    private readonly shared: SharedKeys,
    private readonly initiator: Initiator,
    private readonly responder: Responder,
  ) {}

  /** Answers an initiation, or returns why it does not. */
  takeInitiation(message: Uint8Array, { from, wireBytes }: Datagram, now: number): Verdict | undefined {
    const { context, responder } = this;
    const credentials = this.shared.named(read32(message, IDENTIFIER_AT));
    if (!credentials?.verifies(message)) return Verdict.auth_failed;
    const parts = { ...parseInitiation(message), credentials };
    const ephemeralKey = ephemeralIn(parts.noise);
    if (responder.hasCompleted(ephemeralKey) || this.initiator.owns(ephemeralKey)) return Verdict.replayed;
    if (!context.mayReply(from, read32(ephemeralKey, 0), now)) return Verdict.replayed;
    const { conflict, route, liveness } = context.path;
    if (conflict.refuses(from, route, liveness.heardAt, now)) {
      // A replay must not prolong the conflict, so the caller has to show with a cookie that it holds the key.
      if (responder.spendCookie(parts, now)) conflict.note(from, now);
      else context.reply(responder.challenge(parts, now), from);
      return Verdict.no_session;
    }
    const answer = responder.answer(parts, { wireBytes, overheadBytes: wireBytes - message.length }, now);
    if (answer === undefined) return Verdict.auth_failed;
    context.reply(answer, from);
    return undefined;
  }

  /** With no session, we have probably restarted; and the peer would not know, but for a notice. */
  takeQuery({ bytes, start, end, from }: Datagram, now: number): void {
    const { context } = this;
    const credentials = this.shared.named(read32(bytes, start + IDENTIFIER_AT));
    if (credentials && context.mayReply(from, credentials.identifier, now))
      context.reply(credentials.sign(Type.notice, NO_BYTES, bytes.subarray(end - TAG_BYTES, end)), from);
  }
}
