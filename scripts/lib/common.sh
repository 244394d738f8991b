# shellcheck shell=bash
# Sourced by the scripts. Whatever they fetch goes to .cache/.
set -euo pipefail

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
CACHE=$ROOT/.cache
BUN_VERSION=$(sed -n 's/.*"bun": "\(.*\)".*/\1/p' "$ROOT/package.json")
case $(uname -m) in
  x86_64) HOST_ARCH=x64 ;;
  aarch64) HOST_ARCH=arm64 ;;
  *) echo "error: Bun runs on x86-64 and arm64 only, and this is $(uname -m)." >&2 && exit 2 ;;
esac

say() { echo "$*" >&2; }
die() { say "error: $*" && exit 2; }

# Empty for root, so that `"${SUDO[@]}" command` works for everyone.
SUDO=()
[ "$(id -u)" = 0 ] || SUDO=(sudo "--preserve-env=CI,BLOCKDOMAINS_CORPUS")

debian_arch() { [ "$1" = x64 ] && echo amd64 || echo arm64; }
triplet() { [ "$1" = x64 ] && echo x86_64-linux-gnu || echo aarch64-linux-gnu; }

# The directory of the Bun for a target: x64, arm64, x64-musl or arm64-musl.
bun_dir() { echo "$CACHE/bun-$BUN_VERSION/$1"; }
PATH=$(bun_dir "$HOST_ARCH"):$PATH:/usr/sbin:/sbin

fetch_bun() {
  local directory work
  directory=$(bun_dir "$1")
  [ -x "$directory/bun" ] && return
  command -v npm >/dev/null || install_packages npm
  say "fetching Bun $BUN_VERSION for $1"
  mkdir -p "$directory"
  work=$(mktemp -d "$directory/fetch.XXXXXX")
  (cd "$work" && npm pack --silent "@oven/bun-linux-${1/arm64/aarch64}@$BUN_VERSION" >/dev/null && tar -xzf ./*.tgz)
  mv "$work/package/bin/bun" "$directory/bun"
  rm -r "$work"
}

install_packages() {
  local package missing=()
  if ! command -v apt-get >/dev/null; then
    say "note: this is not Debian. Make sure that you have what it calls: $*"
    return
  fi
  for package; do
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
  done
  [ ${#missing[@]} = 0 ] && return
  say "installing ${missing[*]}"
  "${SUDO[@]}" apt-get update -qq >&2
  "${SUDO[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# apt for one architecture, with lists of its own: the machine's dpkg learns of nothing.
private_apt() {
  local arch tool=$2 state
  arch=$(debian_arch "$1")
  state=$CACHE/apt/$arch
  shift 2
  local options=(-o "APT::Architecture=$arch" -o "APT::Architectures=$arch" -o "Dir::State=$state" -o "Dir::Cache=$state"
    -o Dir::State::status=/dev/null -o Debug::NoLocking=1 -o APT::Sandbox::User=root)
  if [ -z "$(find "$state/updated" -mmin -720 2>/dev/null)" ]; then
    mkdir -p "$state/lists/partial" "$state/archives/partial"
    apt-get "${options[@]}" -qq update >&2
    touch "$state/updated"
  fi
  "$tool" "${options[@]}" "$@"
}

# unpack_packages ARCH DIRECTORY PACKAGE...: their files, without installing them, so that no service starts.
unpack_packages() {
  local arch=$1 directory=$2 work package
  shift 2
  [ "$(cat "$directory/.packages" 2>/dev/null)" = "$*" ] && return
  say "unpacking $(debian_arch "$arch") packages into ${directory#"$ROOT"/}"
  mkdir -p "$directory"
  work=$(mktemp -d "$CACHE/fetch.XXXXXX")
  (cd "$work" && private_apt "$arch" apt-get -qq download "$@")
  for package in "$work"/*.deb; do dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C "$directory"; done
  rm -r "$work"
  echo "$*" >"$directory/.packages"
}

NETFILTER_PACKAGES=(libmnl0 libnfnetlink0 libnetfilter-queue1 libnetfilter-log1)
NETFILTER_LIBRARIES=(libmnl.so.0 libnfnetlink.so.0 libnetfilter_queue.so.1 libnetfilter_log.so.1)
