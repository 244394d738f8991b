# shellcheck shell=bash
# Debian's kernel for the virtual machines, with an initramfs that switches root to a 9p share.

prepare_kernel() {
  local arch=$1 directory=$CACHE/vm/$1 image version stage module
  [ "$directory/initramfs" -nt "$ROOT/test/lab/vm-init" ] && return
  if [ ! -f "$directory/files/.packages" ]; then
    image=$(private_apt "$arch" apt-cache depends "linux-image-$(debian_arch "$arch")" | awk '/Depends: linux-image/ { print $2; exit }')
    unpack_packages "$arch" "$directory/files" "$image" busybox-static
  fi
  [ -e "$directory/files/lib" ] || ln -s usr/lib "$directory/files/lib"
  version=$(ls "$directory/files/lib/modules")
  depmod -b "$directory/files" "$version"
  ln -sf "files/boot/vmlinuz-$version" "$directory/kernel"

  stage=$(mktemp -d "$directory/stage.XXXXXX")
  mkdir -p "$stage/bin" "$stage/modules"
  cp "$(find "$directory/files" -type f -path '*bin/busybox')" "$stage/bin/"
  cp "$ROOT/test/lab/vm-init" "$stage/init"
  modprobe -d "$directory/files" -S "$version" --show-depends -a virtio_pci 9pnet_virtio 9p overlay |
    awk '$1 == "insmod" && !seen[$2]++ { print $2 }' | while read -r module; do
    cp "$module" "$stage/modules/"
    basename "$module" >>"$stage/modules/order"
  done
  (cd "$stage" && find . | cpio --quiet -o -H newc) >"$directory/initramfs"
  rm -r "$stage"
}

# The packages that PACKAGE... need on an empty system, as apt would choose them.
resolve_packages() {
  local arch=$1
  shift
  private_apt "$arch" apt-get --simulate --no-install-recommends install "$@" | awk '$1 == "Inst" { print $2 }' | sort
}
