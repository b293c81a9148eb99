// What a simulated gateway needs to keep its books: a clock that can be set, and a disk that can fail.
import { Bookkeeper } from '#gateway/billing/bookkeeper.js';
import { dayOf, monthOf } from '#gateway/billing/period.js';
import { rowOf } from '#gateway/billing/row.js';
import { Store } from '#gateway/billing/store.js';
import { DiskFolder } from '#gateway/gateway/state-folder.js';

const PAGE_BYTES = 4096;

export const journalName = () => `totals-ipcomp0.${monthOf(dayOf(Date.now()))}.journal`;

export class MemoryFolder {
  files = new Map();
  /** The code with which a write fails, if any. */
  errno = undefined;
  writes = 0;
  /** Whole pages, as flash takes them, and two more for the file system's own journal. */
  writtenBytes = 0;

  pathOf = (name = '') => `/state/${name}`;
  list = () => [...this.files.keys()];
  read = (name, lastBytes = Infinity) => this.files.get(name)?.slice(-lastBytes);
  readParts = (name) => [this.read(name) ?? ''];
  append = async (name, parts) => this.write(name, this.files.get(name) ?? '', parts);
  replace = async (name, parts) => this.write(name, '', parts);
  copy = async (name, to) => void this.write(to, '', [this.files.get(name)]);
  remove = async (name) => void this.files.delete(name);

  write(name, kept, parts) {
    if (this.errno) throw Object.assign(new Error(this.errno), { code: this.errno });
    const text = kept + [...parts].join('');
    this.writes++;
    this.writtenBytes +=
      PAGE_BYTES * (2 + Math.ceil(text.length / PAGE_BYTES) - Math.floor(kept.length / PAGE_BYTES));
    return this.files.set(name, text).get(name).length;
  }

  /** What outlives a power cut. The gateway that lost its power can write no more to it. */
  afterCut() {
    return Object.assign(new MemoryFolder(), {
      files: new Map(this.files),
      errno: this.errno,
      writes: this.writes,
      writtenBytes: this.writtenBytes,
    });
  }
}

/** The store writes only while a test awaits something, such as `books.settle()`. */
export class Host {
  folder = new MemoryFolder();
  /** The folder in memory, if it has one. */
  memory = undefined;

  constructor(gateway, date) {
    this.gateway = Object.assign(gateway, { host: this });
    this.setClock(date);
    this.boot();
    this.books.update();
  }

  get time() {
    return this.gateway.net.now + this.offset;
  }

  /** Those of its totals and its quotas. */
  get problems() {
    const { books, gateway } = this;
    return [...books.storeProblems(), ...gateway.worker.peers.all.flatMap((peer) => books.problemsOf(peer))];
  }

  setClock(date) {
    this.offset = new Date(date).getTime() - this.gateway.net.now;
  }

  /** The gateway calls this whenever it starts. */
  boot() {
    const { worker, net } = this.gateway;
    [this.folder, this.memory] = [this.folder.afterCut(), this.memory?.afterCut()];
    const store = new Store(
      { device: 'ipcomp0', folder: this.folder, memory: this.memory },
      this.time,
      (line) => this.gateway.log.push(line),
    );
    const books = (this.books = new Bookkeeper(worker, store, () => this.time));
    worker.events.quotaNews = (peer) => net.simulation.after(0, () => books.updatePeer(peer));
  }
}

/** Stores totals in a real folder. `fill` is given a function that adds a row, and the totals. */
export async function storeTotals(folder, fill, time = Date.now()) {
  const store = new Store({ device: 'ipcomp0', folder: new DiskFolder(folder) }, time, () => {});
  store.totals.since = new Date(0).toISOString();
  fill((day, key, bytes, resetDay) => store.totals.add(day, key, rowOf(bytes), resetDay), store.totals);
  await store.save({ time, day: new Date(time).toISOString().slice(0, 10) });
}
