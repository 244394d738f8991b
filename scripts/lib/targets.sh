# shellcheck shell=bash
# What it takes to run the Bun of another target here: compiling ahead of time does not cross-compile.

sysroot() { echo "$CACHE/sysroot/$1"; }

# compile_shim ARCH OUTPUT SOURCE...
compile_shim() {
  local compiler=gcc
  [ "$1" = "$HOST_ARCH" ] || compiler=$(triplet "$1")-gcc
  "$compiler" -shared -fPIC -nostdlib -fno-builtin -O2 -s -o "${@:2}"
}

# Debian's musl, with Debian's glibc build of the C++ library and a shim for what that misses in it.
prepare_musl() {
  local arch=$1 root musl library loader=ld-linux-x86-64.so.2
  root=$(sysroot "$arch")
  musl=$root/musl
  [ "$musl/shim.so" -nt "$ROOT/scripts/lib/musl-shim.c" ] && return
  [ "$arch" = x64 ] || loader=ld-linux-aarch64.so.1
  rm -rf "$musl" && mkdir "$musl"
  for library in libstdc++.so.6 libgcc_s.so.1; do
    cp -L "$(find "$root/lib/" "$root/usr/lib/" -name "$library" | head -n 1)" "$musl/"
  done
  compile_shim "$arch" "$musl/shim.so" "$ROOT/scripts/lib/musl-shim.c"
  ln -sf shim.so "$musl/$loader" # libstdc++ asks for glibc's loader by name.
}

prepare_targets() {
  local arch
  [ "$HOST_ARCH" = x64 ] || die "building all four targets needs an x86-64 machine."
  install_packages qemu-user-static gcc gcc-aarch64-linux-gnu musl patchelf xz-utils
  for arch in x64 arm64; do
    fetch_bun "$arch"
    fetch_bun "$arch-musl"
    unpack_packages "$arch" "$(sysroot "$arch")" libc6 libstdc++6 libgcc-s1 musl "${NETFILTER_PACKAGES[@]}"
    prepare_musl "$arch"
  done
}

# run_as TARGET PROGRAM ARGUMENT...: arm64 runs as the processor that most routers have.
run_as() {
  local target=$1 root
  shift
  root=$(sysroot "${target%-musl}")
  case $target in
    "$HOST_ARCH") "$@" ;;
    x64-musl) LD_LIBRARY_PATH=$root/musl LD_PRELOAD=$root/musl/shim.so "$@" ;;
    arm64) qemu-aarch64-static -cpu cortex-a53 -L "$root" "$@" ;;
    arm64-musl) qemu-aarch64-static -cpu cortex-a53 -L "$root" -E "LD_LIBRARY_PATH=$root/musl" -E "LD_PRELOAD=$root/musl/shim.so" "$@" ;;
  esac
}
