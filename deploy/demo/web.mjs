// The web server of the root docker-compose.yml: /text compresses, and /random does not.
import { createServer } from 'node:http';
import { contentOf } from '/app/dist/cli/demo/plan.js';

const bodies = new Map(['text', 'random'].map((name) => [`/${name}`, contentOf(name)]));
createServer(({ url }, response) =>
  response.writeHead(bodies.has(url) ? 200 : 404).end(bodies.get(url)),
).listen(8080);
