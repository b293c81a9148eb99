# Keeps a container's variables in the file that SAVED_SETTINGS names. "docker compose up" makes a new container
# whenever its variables differ, and one that was given none would otherwise have no tunnel.

has_settings() {
  [ -n "${IPCOMP_CONFIG:-}${IPCOMP_ENDPOINT:-}${IPCOMP_ALLOWED_IPS:-}${IPCOMP_DEVICE:-}" ]
}

# Each value is written in single quotes, and applies only where its variable is empty.
save_settings() (
  umask 077
  for name in RUN_AS TZ $(env | grep -o '^IPCOMP_[A-Z_]*'); do
    value=$(printenv "$name" | sed "s/'/'\\\\''/g")
    [ -z "$value" ] || printf '[ -n "${%s:-}" ] || export %s=%s\n' "$name" "$name" "'$value'"
  done > "$SAVED_SETTINGS.new"
  mv "$SAVED_SETTINGS.new" "$SAVED_SETTINGS"
)

load_settings() {
  [ -r "${SAVED_SETTINGS:-}" ] && . "$SAVED_SETTINGS"
}
