# shellcheck shell=bash
# Shared by the scripts: progress lines, and installing what is missing.

REPO=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)

say() { printf '==> %s\n' "$*" >&2; }

die() {
  printf 'error: %s\n' "$*" >&2
  exit 1
}

as_root() {
  if [ "$(id -u)" = 0 ]; then
    "$@"
  elif command -v sudo >/dev/null; then
    sudo "$@"
  else
    die "this needs root and there is no sudo; run as root: $*"
  fi
}

# Refreshes the package lists, once a run.
apt_update() {
  [ -z "${apt_updated:-}" ] || return 0
  say "updating the package lists"
  # One unreachable third-party source must not stop us: a missing package fails by itself later.
  as_root apt-get update -qq >&2 || say "some package lists could not be updated"
  apt_updated=1
}

apt_offers() { apt-cache policy "$1" 2>/dev/null | grep 'Candidate: [0-9]' >/dev/null; }

# need_packages PACKAGE...: installs those that are missing.
need_packages() {
  command -v apt-get >/dev/null || die "these scripts need Debian; see docs/lab.md"
  local package missing=()
  for package; do
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  apt_update
  say "installing Debian packages: ${missing[*]}"
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -q --no-install-recommends "${missing[@]}" >&2
}

rust_is_new_enough() {
  local have
  have=$(rustc --version 2>/dev/null | cut -d' ' -f2) || return 1
  dpkg --compare-versions "$have" ge "$1"
}

# Makes sure of a linker, of clang for the BPF program, and of the Rust version that Cargo.toml asks for.
need_rust() {
  need_packages gcc clang libc6-dev ca-certificates
  local want
  want=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$REPO/Cargo.toml")
  rust_is_new_enough "$want" && return 0
  PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
  rust_is_new_enough "$want" && return 0
  if ! command -v rustup >/dev/null; then
    apt_update
    if apt_offers rustup; then
      need_packages rustup
    else
      # Debian 12 has no rustup, but keeps a recent compiler under these names.
      need_packages rustc-web cargo-web
    fi
  fi
  if command -v rustup >/dev/null; then
    say "installing stable Rust with rustup"
    rustup toolchain install stable --profile default >&2
    export RUSTUP_TOOLCHAIN=stable
  fi
  rust_is_new_enough "$want" || die "tsnd needs Rust $want or later; install it from https://rustup.rs"
}

# in_guests NAME... -- COMMAND...: runs COMMAND once for each name, which it appends, in whichever guest is
# free. A guest has one processor, so there is one for each of the host's.
in_guests() {
  local names=() jobs=() out=${TSN_LAB_OUT:-$REPO/target/lab} list guests guest job index failed=0
  while [ "$1" != -- ]; do names+=("$1") && shift; done
  shift
  guests=$(printf '%s\n' "$(nproc)" 4 ${#names[@]} | sort -n | sed -n 1p)
  say "running ${#names[@]} cases in $guests guests"
  mkdir -p "$out"
  list=$(mktemp -d "$out/cases.XXXXXX")
  printf '%s\n' "${names[@]}" >"$list/names"
  for ((guest = 0; guest < guests; guest++)); do
    # Whole lines, so that the guests' output interleaves readably.
    "$REPO/scripts/lab" "$REPO/tests/guest/take-turns" "${list##*/}" "$@" 2>&1 | sed -u '/^$/d' &
    jobs+=($!)
  done
  for job in "${jobs[@]}"; do wait "$job" || failed=1; done
  for index in "${!names[@]}"; do
    [ ! -f "$list/$index/passed" ] || continue
    failed=1
    # A guest that hangs cannot tell in which case.
    if [ -d "$list/$index" ]; then say "FAILED: ${names[index]}"; else say "NOT run: ${names[index]}"; fi
  done
  rm -rf "$list"
  return $failed
}
