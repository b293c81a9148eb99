/** The states of the option negotiation automaton, and what each event does in them (RFC 1661, section 4). */

const STATES = [
  'initial',
  'starting',
  'closed',
  'stopped',
  'closing',
  'stopping',
  'req-sent',
  'ack-rcvd',
  'ack-sent',
  'opened',
] as const;
export type State = (typeof STATES)[number];

// The table of section 4.1, in its own notation: actions, then the next state. A dash cannot happen.
// prettier-ignore
const TRANSITIONS = {
  //       0     1         2         3             4     5     6         7         8         9
  Up:     '2     irc,scr/6 -         -             -     -     -         -         -         -',
  Down:   '-     -         0         tls/1         0     1     1         1         1         tld/1',
  Open:   'tls/1 1         irc,scr/6 3             5     5     6         7         8         9',
  Close:  '0     tlf/0     2         2             4     4     irc,str/4 irc,str/4 irc,str/4 tld,irc,str/4',
  'TO+':  '-     -         -         -             str/4 str/5 scr/6     scr/6     scr/8     -',
  'TO-':  '-     -         -         -             tlf/2 tlf/3 tlf/3     tlf/3     tlf/3     -',
  'RCR+': '-     -         sta/2     irc,scr,sca/8 4     5     sca/8     sca,tlu/9 sca/8     tld,scr,sca/8',
  'RCR-': '-     -         sta/2     irc,scr,scn/6 4     5     scn/6     scn/7     scn/6     tld,scr,scn/6',
  RCA:    '-     -         sta/2     sta/3         4     5     irc/7     scr/6     irc,tlu/9 tld,scr/6',
  RCN:    '-     -         sta/2     sta/3         4     5     irc,scr/6 scr/6     irc,scr/8 tld,scr/6',
  RTR:    '-     -         sta/2     sta/3         sta/4 sta/5 sta/6     sta/6     sta/6     tld,zrc,sta/5',
  RTA:    '-     -         2         3             tlf/2 tlf/3 6         6         8         tld,scr/6',
  RUC:    '-     -         scj/2     scj/3         scj/4 scj/5 scj/6     scj/7     scj/8     scj/9',
  'RXJ+': '-     -         2         3             4     5     6         6         8         9',
  'RXJ-': '-     -         tlf/2     tlf/3         tlf/2 tlf/3 tlf/3     tlf/3     tlf/3     tld,irc,str/5',
};
export type Event = keyof typeof TRANSITIONS;

export const TIMED_STATES: readonly State[] = STATES.slice(4, 9);
export const NEGOTIATING_STATES: readonly State[] = STATES.slice(6, 9);

/** Returns undefined where the event cannot happen. */
export function transition(state: State, event: Event): { actions: string[]; next: State } | undefined {
  const cell = TRANSITIONS[event].split(/ +/)[STATES.indexOf(state)];
  if (cell === '-') return undefined;
  return { actions: cell.slice(0, -2).split(','), next: STATES[Number(cell.at(-1))] };
}
