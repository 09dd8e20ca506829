# shellcheck shell=bash
# Builds what the lab guest boots from: Debian's kernel, the lab NIC and an initramfs.
# The kernel is unpacked into a cache and never installed, so the boot menu stays as it is.

CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/tsnd-lab

# dependencies PACKAGE PATTERN: the direct dependencies whose names match.
dependencies() { apt-cache depends "$1" | awk -v pattern="$2" '$1 ~ /Depends:/ && $2 ~ pattern { print $2 }'; }

# unpack_kernel PACKAGE DIR, where PACKAGE is a kernel image or the metapackage of one, or "default".
unpack_kernel() {
  local package=$1 dir=$2 image headers work deb
  apt_update
  if [ "$package" = default ]; then
    package=linux-image-amd64
    ! apt_offers linux-image-6.12-amd64 || package=linux-image-6.12-amd64
  fi
  apt_offers "$package" || die "no Debian package $package; set TSN_LAB_KERNEL to a linux-image package of 6.12 or later"
  image=$(dependencies "$package" '^linux-image-')
  image=${image:-$package}
  headers=${image/image/headers}
  say "downloading $image and its headers into $CACHE (not installing them)"
  work=$(mktemp -d "$CACHE/unpack.XXXXXX")
  # shellcheck disable=SC2046 # one package name a word
  (cd "$work" && apt-get download -q -o APT::Sandbox::User="$(id -un)" "$image" "$headers" \
    $(dependencies "$headers" '^linux-(headers|kbuild)-') >&2)
  say "unpacking the kernel"
  mkdir -p "$work/root/usr/lib"
  ln -s usr/lib "$work/root/lib"
  for deb in "$work"/*.deb; do
    dpkg-deb --fsys-tarfile "$deb" | tar -x --keep-directory-symlink -C "$work/root"
  done
  dependencies "$headers" '^gcc-' >"$work/root/compiler"
  sed -i "s#/usr/src/#$dir/usr/src/#" "$work/root/usr/src/$headers/Makefile"
  depmod -b "$work/root" "${image#linux-image-}"
  mv "$work/root" "$dir"
  rm -rf "$work"
}

# build_nic DIR: compiles the lab NIC in a copy, which keeps kbuild's litter out of the checkout.
build_nic() {
  say "building the lab NIC"
  local compiler
  mapfile -t compiler <"$KERNEL/compiler"
  need_packages make libelf1 "${compiler[@]}"
  cp "$REPO"/tests/nic/* "$1"
  make -s -C "$KERNEL/usr/src/linux-headers-$RELEASE" M="$1" CONFIG_DEBUG_INFO_BTF_MODULES= modules >&2
}

# build_initramfs DIR: busybox, and the modules that it takes to reach the host's files.
build_initramfs() {
  local root=$1/initramfs module name
  mkdir -p "$root"/{bin,modules}
  cp /bin/busybox "$root/bin/"
  cp "$REPO/tests/guest/init" "$root/init"
  cp "$1/labnic.ko" "$root/"
  for module in $(modprobe -d "$KERNEL" -S "$RELEASE" -C /dev/null --show-depends -a \
    virtio_pci virtio_console 9pnet_virtio 9p overlay | awk '$1 == "insmod" && !seen[$2]++ { print $2 }'); do
    name=$(basename "$module" .xz)
    xz -dcf "$module" >"$root/modules/$name"
    echo "$name" >>"$root/modules/order"
  done
  (cd "$root" && find . | busybox cpio -o -H newc 2>/dev/null) >"$1/initramfs.part"
  mv "$1/initramfs.part" "$1/initramfs.cpio"
}

# Keeps this shell and its children on a processor that no other guest has, if there is one. QEMU's threads
# wake each other whenever the guest is idle, which takes several times as long from one processor to another.
take_a_processor() {
  local range processor claim
  for range in $(sed -n 's/^Cpus_allowed_list://p' /proc/self/status | tr , ' '); do
    for processor in $(seq "${range%-*}" "${range#*-}"); do
      exec {claim}>"$CACHE/processor.$processor"
      if flock --nonblock "$claim"; then
        taskset --pid --cpu-list "$processor" $$ >/dev/null
        return
      fi
      exec {claim}>&-
    done
  done
}

# Sets KERNEL, RELEASE and INITRAMFS, and builds whichever is missing or stale.
prepare_guest() {
  [ "$(uname -m)" = x86_64 ] || die "the lab guest runs the host's own programs, so it needs an x86-64 host"
  need_packages qemu-system-x86 busybox-static kmod xz-utils iproute2 ethtool tcpdump linuxptp numactl
  PATH=$PATH:/usr/sbin:/sbin
  mkdir -p "$CACHE"
  local lock build
  exec {lock}>"$CACHE/lock"
  flock "$lock"
  KERNEL=$CACHE/${TSN_LAB_KERNEL:-default}
  [ -d "$KERNEL" ] || unpack_kernel "${TSN_LAB_KERNEL:-default}" "$KERNEL"
  RELEASE=$(ls "$KERNEL/lib/modules")
  build=$KERNEL/build/$(cat "$REPO"/tests/nic/* "$REPO/tests/guest/init" "${BASH_SOURCE[0]}" | sha256sum | cut -c1-16)
  INITRAMFS=$build/initramfs.cpio
  if [ ! -f "$INITRAMFS" ]; then
    rm -rf "$build"
    mkdir -p "$build"
    build_nic "$build"
    build_initramfs "$build"
  fi
  exec {lock}>&-
}
