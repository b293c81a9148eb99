#!/bin/sh
# The image's "ipcomp" command. "docker exec" and the health check come here too, and need the gateway's settings.
. /app/settings.sh
has_settings || load_settings
exec node /app/dist/cli/main.js "$@"
