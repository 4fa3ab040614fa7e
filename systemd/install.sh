#!/bin/bash
# Installs or upgrades the service from this clone. See docs/service.md.
set -euo pipefail
umask 022

NAME=flowmeter2mqtt
PREFIX=/opt/$NAME
CURRENT=$PREFIX/current
CONFIG=/etc/$NAME/config.toml
UNIT=/etc/systemd/system/$NAME.service
BACKOFF=$UNIT.d/10-backoff.conf
# Not the first on PATH, which may live in a home folder that the service cannot see.
PYTHON=/usr/bin/python3
CLONE=$(dirname "$(dirname "$(readlink -f "$0")")")
USAGE="Usage: sudo systemd/install.sh [--gpio]
Installs or upgrades the $NAME service, and keeps its configuration and history.
  --gpio  add what direction = \"gpio\" needs; later upgrades keep it"

gpio=false was_running=false switched=false
old="" new="" scratch=""

die() {
    echo "$*" >&2
    exit 1
}

# False while an SD card image is being prepared in a chroot.
systemd_runs() { [[ -d /run/systemd/system ]]; }

service_state() { systemctl show --value --property "$1" $NAME; }

config_suits() { runuser -u $NAME -- "$1/bin/$NAME" check --offline --config $CONFIG; }

check_host() {
    ((EUID == 0)) || die "This needs root. Run: sudo $0"
    command -v systemctl >/dev/null || die "This host has no systemd. Use the container: see docs/service.md."
    $PYTHON -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        die "This needs Python 3.11 or later at $PYTHON, as in Raspberry Pi OS 12."
    if ! $PYTHON -c 'import ensurepip' 2>/dev/null; then
        apt-get update
        apt-get install --yes python3-venv
    fi
}

# Beside the version in use, and in its final place, because a virtual environment cannot be moved.
build() {
    echo "Building. This takes a few minutes on a Pi."
    new=$(mktemp -d "$PREFIX/venv-XXXXXX")
    chmod 755 "$new"
    $PYTHON -m venv "$new"
    # From a copy, or pip would leave root's files in the clone.
    mkdir "$scratch/source"
    cp -r "$CLONE"/{agent,pyproject.toml,README.md,LICENSE} "$scratch/source"
    local pip=("$new/bin/pip" install --quiet --no-cache-dir --disable-pip-version-check)
    "${pip[@]}" --only-binary :all: "$scratch/source" || die "pip failed. Check the network and the host's date."
    if $gpio || compgen -G "$CURRENT/lib/python*/site-packages/gpiod" >/dev/null; then
        "${pip[@]}" --prefer-binary "$scratch/source[gpio]" ||
            die "gpiod did not install. On a 32-bit system it needs: sudo apt install gcc python3-dev"
    fi
    "$new/bin/python" -I -c 'import agent.cli.main, agent.cli.run'
}

add_user_and_config() {
    id $NAME &>/dev/null ||
        useradd --system --user-group --home-dir /var/lib/$NAME --no-create-home --shell /usr/sbin/nologin $NAME
    for group in dialout gpio; do
        if getent group $group >/dev/null; then usermod --append --groups $group $NAME; fi
    done
    # Setgid, so that a password file made here later belongs to the service's group too.
    install -d -m 2750 -o root -g $NAME /etc/$NAME
    [[ -e $CONFIG ]] || echo "# \`sudo $NAME setup\` fills this in, and keeps your own keys and comments." >$CONFIG
    chown root:$NAME $CONFIG
    chmod 640 $CONFIG
}

point_at() {
    ln -sfn "$1" $CURRENT.new
    mv -T $CURRENT.new $CURRENT
}

switch() {
    if [[ -e $UNIT ]]; then cp $UNIT "$scratch/unit"; fi
    sync --file-system "$new" # a power cut must not leave the link pointing at half-written files
    switched=true
    point_at "$new"
    ln -sfn $CURRENT/bin/$NAME /usr/local/bin/$NAME
    install -m 644 "$CLONE/systemd/$NAME.service" $UNIT
    if (($(systemctl --version | awk 'NR == 1 { print $2 + 0 }') >= 254)); then
        mkdir -p $UNIT.d
        printf '[Service]\nRestartSteps=4\nRestartMaxDelaySec=160\n' >$BACKOFF
    fi
    if systemd_runs; then systemctl daemon-reload; fi
}

starts_and_stays_up() {
    systemctl restart $NAME || return
    local process
    process=$(service_state MainPID)
    sleep 5 # readiness comes before the first poll
    [[ $process != 0 && $(service_state MainPID) == "$process" ]]
}

# Runs at every exit. Until `new` is cleared, the installation counts as failed.
clean_up() {
    set +e
    trap '' HUP INT PIPE TERM
    if [[ $new && $old ]] && $switched; then
        point_at "$old"
        if [[ -e $scratch/unit ]]; then cp "$scratch/unit" $UNIT; fi
        if systemd_runs; then
            systemctl daemon-reload
            if $was_running; then systemctl restart $NAME; else systemctl stop $NAME; fi
        fi
    fi
    if [[ $new && $old ]]; then echo "The upgrade failed. The previous version stays in place." >&2; fi
    # Every environment but the one in use, which also clears away what a power cut left.
    for venv in "$PREFIX"/venv-*; do
        [[ $venv -ef $CURRENT ]] || rm -rf "$venv"
    done
    rm -rf "$scratch"
}

for option in "$@"; do
    case $option in
    --gpio) gpio=true ;;
    -h | --help) echo "$USAGE" && exit 0 ;;
    *) echo "$USAGE" >&2 && exit 2 ;;
    esac
done

check_host
cd / # the service's user may not enter the clone
mkdir -p $PREFIX
exec 9<$PREFIX
flock --nonblock 9 || die "Another installation is under way."
if [[ -d $CURRENT ]]; then old=$(readlink -f $CURRENT); fi
scratch=$(mktemp -d)
trap clean_up EXIT
trap 'exit 130' INT

build
add_user_and_config
if systemd_runs && systemctl is-active --quiet $NAME; then was_running=true; fi

if ! mistakes=$(config_suits "$new" 2>&1); then
    if $was_running || { [[ $old ]] && config_suits "$old" &>/dev/null; }; then
        die "$mistakes"$'\n'"Mend the configuration, then run this again."
    fi
    switch
    new=""
    echo "Installed $($CURRENT/bin/$NAME --version). It starts once it has a valid configuration."
    if grep -qv '^#' $CONFIG; then
        echo "$mistakes"
    elif [[ -t 0 && -t 1 ]]; then
        clean_up
        trap - EXIT HUP INT PIPE TERM
        exec $CURRENT/bin/$NAME setup --config $CONFIG 9<&-
    fi
    echo "Next: sudo $NAME setup"
    exit 0
fi

switch
if systemd_runs && ! starts_and_stays_up; then
    journalctl --unit $NAME --lines 20 --no-pager >&2
    die "The service did not stay up. Mend what its log above names, then run this again."
fi
systemctl enable --quiet $NAME
new=""
if systemd_runs; then
    echo "$($CURRENT/bin/$NAME --version) is running. Its log: journalctl -u $NAME -f"
else
    echo "Installed $($CURRENT/bin/$NAME --version). It starts at the next boot."
fi
