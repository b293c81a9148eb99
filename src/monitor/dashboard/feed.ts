/// <reference lib="dom" />
/** Reads the gateway's feed. It uses `fetch`, since an EventSource could send the token only in its address. */
import type { FeedEvent } from '../live-feed.js';

/** Returns when the feed ends; with the server's words, if it refuses. The token is the one in the fragment of the page's link. */
export async function readFeed(
  signal: AbortSignal,
  onEvent: (event: FeedEvent) => void,
): Promise<string | undefined> {
  const token = /^#token=(\w+)/.exec(location.hash)?.[1];
  const headers = { accept: 'text/event-stream', ...(token && { authorization: `Bearer ${token}` }) };
  const response = await fetch('dashboard/feed', { signal, headers, cache: 'no-store' });
  if (!response.ok || response.body === null) return (await response.text()).trim();
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = '';
  for (let read = await reader.read(); !read.done && !signal.aborted; read = await reader.read()) {
    const events = (unfinished + read.value).split('\n\n');
    unfinished = events.pop() ?? '';
    for (const event of events) onEvent(JSON.parse(event.slice('data: '.length)) as FeedEvent);
  }
  return undefined;
}
