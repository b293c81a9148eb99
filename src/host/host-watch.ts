/** Notices that the host has changed: at once, for the links; and since it was last surveyed, for the plan. */
import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../config/config.js';
import { type Message, ROUTE } from './kernel/netlink.js';
import { Notifications, ROUTING_GROUPS, isRoutingChange } from './kernel/notifications.js';
import type { Route } from './kernel/routes.js';
import { readNameServers } from './name-servers.js';
import type { HostPlan } from './plan/plan.js';
import { readServerPorts } from './ports.js';
import { type Survey, routeFilter } from './survey.js';

/** Changes come in bursts, and those within this long share a survey. */
const MIN_DELAY_MS = 20;
/** A survey waits this many times as long as the last one took, so that a restless host leaves time for packets. */
const REST = 10;
const SERVER_PORT_TICKS = 3;

export class HostWatch {
  private readonly notifications = new Notifications(ROUTE, ROUTING_GROUPS, () => this.notice());
  private matters: (route: Route) => boolean = () => true;
  private stale = false;
  private delayMs = MIN_DELAY_MS;
  private timer: NodeJS.Timeout | undefined;
  private ticks = 0;
  private announcement: NodeJS.Timeout | undefined;
  private quietUntil = 0;

  /** `onAnnounced` follows any of the kernel's announcements, and does not wait for a survey. */
  constructor(
    private readonly device: string,
    private readonly onChange: () => void,
    private readonly onAnnounced: () => void,
  ) {}

  get hasChanged(): boolean {
    if (this.take((message) => isRoutingChange(message, this.matters))) this.stale = true;
    return this.stale;
  }

  /** Runs a survey. What changes from its start counts towards the next. */
  async during(config: Config, survey: () => Promise<Survey>): Promise<Survey> {
    const began = performance.now();
    this.take(() => false);
    [this.stale, this.matters] = [false, routeFilter(this.device, config)];
    try {
      return await survey();
    } catch (error) {
      this.stale = true;
      throw error;
    } finally {
      this.delayMs = Math.max(REST * (performance.now() - began), MIN_DELAY_MS);
    }
  }

  /** To be called about once a second, for what the kernel does not announce. */
  tick(config: Config, host: Survey, plan: HostPlan): void {
    this.stale ||= !isDeepStrictEqual(readNameServers(config.interface.dns), host.nameServers);
    if (plan.firewall.returnPath && ++this.ticks % SERVER_PORT_TICKS === 0)
      this.stale ||= !isDeepStrictEqual(readServerPorts(), host.serverPorts);
  }

  close(): void {
    clearTimeout(this.timer);
    clearTimeout(this.announcement);
    this.notifications.close();
  }

  /** A route that is nothing to the plan may still be a link's way out. */
  private take(matters: (message: Message) => boolean): boolean {
    let isNews = false;
    const found = this.notifications.take((message) => {
      isNews ||= isRoutingChange(message, () => true);
      return matters(message);
    });
    if (found || isNews)
      this.announcement ??= setTimeout(
        () => this.announce(),
        Math.max(this.quietUntil - performance.now(), 0),
      );
    return found;
  }

  private announce(): void {
    const began = performance.now();
    this.announcement = undefined;
    this.onAnnounced();
    this.quietUntil = began + Math.max(REST * (performance.now() - began), MIN_DELAY_MS);
  }

  private notice(): void {
    if (!this.hasChanged) return;
    this.timer ??= setTimeout(() => {
      this.timer = undefined;
      this.onChange();
    }, this.delayMs);
  }
}
