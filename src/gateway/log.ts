import { type Logger, pino } from 'pino';

export type { Logger };

/** Readable lines on a terminal, JSON anywhere else; always to standard error. */
export async function createLogger(level: string): Promise<Logger> {
  const options = { level, base: undefined };
  if (process.stderr.isTTY) {
    const { build } = await import('pino-pretty');
    return pino(
      options,
      build({ destination: 2, sync: true, singleLine: true, colorize: !process.env.NO_COLOR }),
    );
  }
  const formatters = { level: (label: string) => ({ level: label }) };
  return pino(
    { ...options, formatters, timestamp: pino.stdTimeFunctions.isoTime },
    pino.destination({ dest: 2, sync: true }),
  );
}
