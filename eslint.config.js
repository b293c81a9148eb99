import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';
import { noCircles } from './scripts/no-circles.js';

/** These folders do no I/O and read no clock. */
const PURE = ['wire', 'codec', 'stats', 'path', 'health', 'transport', 'session', 'channel', 'queue'];
/** What every stage may use. */
const BASE = ['wire', 'stats', 'path', 'health'];

/**
 * Imports point one way: each folder of src/ may import only the folders and files listed for it.
 * A stage knows only the interfaces of the stages after it.
 */
const MAY_IMPORT = {
  native: [],
  wire: ['native'],
  codec: ['native'],
  stats: ['wire'],
  path: ['wire', 'stats'],
  health: ['wire', 'stats', 'path'],
  transport: BASE,
  session: [...BASE, 'native', 'transport/transport', 'transport/udp'],
  channel: [...BASE, 'codec', 'transport/transport'],
  queue: [...BASE, 'channel/channel'],
  io: ['native', 'wire', 'path', 'transport'],
  library: ['codec', 'channel'],
  config: PURE,
  datapath: [...PURE, 'io', 'config'],
  host: [...BASE, 'native', 'config', 'datapath'],
  billing: [...PURE, 'config', 'datapath', 'monitor/status', 'monitor/words'],
  monitor: [...PURE, 'config', 'billing'],
  capture: [...PURE, 'config', 'datapath'],
  gateway: [...PURE, 'native', 'io', 'config', 'datapath', 'host', 'billing', 'monitor'],
};
const FOLDERS = [...Object.keys(MAY_IMPORT), 'cli'];

/** Everywhere else, what differs between carriers is behind the interface of a stage. */
const MAY_ASK_CARRIER = [
  'src/{config,cli,transport}/**',
  'src/datapath/choices.ts',
  'src/health/{peers,probe}.ts',
];
const carrier = (side) => `:matches([${side}.name="carrier"], [${side}.property.name="carrier"])`;
const ASKS_CARRIER = {
  selector: `BinaryExpression${carrier('left')}, SwitchStatement${carrier('discriminant')}`,
  message: 'Do not ask which carrier a peer has; add what is needed to the interface of its transport.',
};

function layer([folder, allowed]) {
  const patterns = [
    {
      regex: `^(\\.\\./)+(?!(${[folder, ...allowed].join('|')})[/.])(${FOLDERS.join('|')})/`,
      message: `src/${folder} may import only: ${allowed.join(', ') || 'its own files'}.`,
    },
  ];
  const rules = { 'no-restricted-imports': ['error', { patterns }] };
  if (PURE.includes(folder))
    patterns.push({ regex: '^node:(?!zlib$|crypto$)', message: 'The stages do no I/O.' });
  if (PURE.includes(folder) || folder === 'datapath')
    rules['no-restricted-globals'] = ['error', 'Date', 'performance', 'setTimeout', 'setInterval'];
  return { files: [`src/${folder}/**/*.ts`], rules };
}

export default defineConfig(
  { ignores: ['dist', 'prebuilds', '.cache'] },
  js.configs.recommended,
  ts.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { own: { rules: { 'no-circles': noCircles } } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
      'own/no-circles': 'error',
    },
  },
  {
    files: ['src/**/*.ts'],
    ignores: MAY_ASK_CARRIER,
    rules: { 'no-restricted-syntax': ['error', ASKS_CARRIER] },
  },
  Object.entries(MAY_IMPORT).map(layer),
);
