# Sourced by the other scripts: makes .venv if need be, activates it, and sets PARCG_MPIRUN.
# $extras names the project's extras to install. Set PYTHON to choose the interpreter.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

say() { printf 'parcg: %s\n' "$*" >&2; }
fail() { say "$*"; exit 1; }
is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null; }
has_petsc() { is_recent "$1" && "$1" -c 'import petsc4py.lib; petsc4py.lib.ImportPETSc()' 2>/dev/null; }
can_make_venv() { "$1" -c 'import ensurepip, venv' 2>/dev/null; }

first_python() {  # the first interpreter that passes the given check
  local candidate candidates=(python3 /usr/bin/python3)
  [ -z "${PYTHON:-}" ] || candidates=("$PYTHON")
  for candidate in "${candidates[@]}"; do
    if "$1" "$candidate"; then echo "$candidate"; return; fi
  done
}

apt_install() {
  local as_root=()
  command -v apt-get >/dev/null || return 1
  if [ "$(id -u)" != 0 ]; then
    command -v sudo >/dev/null || return 1
    as_root=(sudo)
  fi
  say "installing with apt-get: $*"
  "${as_root[@]}" apt-get -qq update || return 1
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120 \
    install --no-install-recommends "$@" >/dev/null
}

make_venv() {
  local python launcher
  python=$(first_python has_petsc)
  launcher=$(command -v mpirun || true)
  # An MPI from a module or from conda is the user's choice: never put the distribution's beside it.
  if { [ -z "$python" ] || [ -z "$launcher" ]; } && [[ -z $launcher || $launcher =~ ^(/usr)?/bin/ ]]; then
    # The -dev package makes the link through which Python finds petsc4py.
    apt_install openmpi-bin python3-petsc4py libpetsc-real-dev libopenblas0-pthread python3-venv || true
    python=$(first_python has_petsc)
  fi
  if [ -n "$python" ]; then
    say "using the petsc4py of $python"
  else
    python=$(first_python is_recent)
    [ -n "$python" ] || fail "Python 3.10 or later is missing. Install it, or name one in PYTHON."
    say "no working petsc4py was found, so solves will not be validated; docs/installing.md says how to get one"
  fi
  can_make_venv "$python" || { apt_install python3-venv && can_make_venv "$python"; } ||
    fail "$python lacks the venv module. On Debian or Ubuntu, install python3-venv."

  say "creating $venv"
  "$python" -m venv --clear --system-site-packages "$venv"
  # If that interpreter is itself in a virtual environment, its packages are not the system's.
  "$python" - >"$("$venv/bin/python" -c 'import site; print(site.getsitepackages()[0])')/inherited.pth" <<'PYTHON'
import site, sys
if sys.prefix != sys.base_prefix:
    print(f"import site; site.addsitedir({site.getsitepackages()[0]!r})")
PYTHON
  # petsc4py works only with the major version of NumPy that it was built against.
  if has_petsc "$python"; then
    "$python" -c 'import numpy; print("numpy==%s.*" % numpy.__version__.split(".")[0])'
  fi >"$venv/constraints.txt"
}

install_project() {
  local wanted=$extras
  if ! command -v mpirun >/dev/null; then
    say "no mpirun was found, so MPICH comes from PyPI"
    wanted=$wanted,mpich
  fi
  say "installing with pip: parcg[$wanted]"
  "$venv/bin/python" -m pip install --quiet --constraint "$venv/constraints.txt" --editable "$root[$wanted]" ||
    fail "pip could not install parcg; see its message above."
}

stamp=$venv/installed-$extras-$(cat "$root/pyproject.toml" <(echo "$root") | cksum | cut -d' ' -f1)
if ! { [ -e "$stamp" ] && "$venv/bin/python" -c ''; }; then
  { [ -e "$venv/constraints.txt" ] && "$venv/bin/python" -c '' 2>/dev/null; } || make_venv
  install_project
  touch "$stamp"
fi
export PATH=$venv/bin:$PATH

if [ -z "${PARCG_MPIRUN:-}" ]; then
  export PARCG_MPIRUN=mpirun
  if mpirun --version 2>&1 | grep -qE 'Open MPI|OpenRTE'; then PARCG_MPIRUN="mpirun --oversubscribe"; fi
fi
# Open MPI refuses to run as root without these, and containers are often root.
if [ "$(id -u)" = 0 ]; then export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1; fi
cd "$root"
