// For --import: SIGUSR2 sets this process's wall clock a year ahead, as NTP does after a boot with no clock.
const { now } = Date;
process.on('SIGUSR2', () => (Date.now = () => now() + 365 * 86_400_000));
