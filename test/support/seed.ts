import fc from 'fast-check';

fc.configureGlobal({ seed: 3173, numRuns: 200 });
