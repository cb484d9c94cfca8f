#!/bin/sh
# Rebuilds a bare git repository, Git LFS files included, from a copy of a vault's files, with only sh, gpg, jq, git
# and coreutils. A passphrase takes OpenSSL 3 as well.
#
#   recover.sh FOLDER NEW_REPO [MANIFEST]
#
# FOLDER holds "manifest" and "objects". If gpg has no member's secret key, the vault's passphrase is taken from
# PACKHORSE_PASSPHRASE, or else asked for through git.
# MANIFEST is a file to read in place of "manifest", such as a sync service's conflicted copy.
# Exit codes: 0 all recovered, 1 failed, 2 wrong usage, 3 damage was found and whatever is whole was recovered.
#
# Keys never appear in an argument or a variable, only in a private temporary folder that is removed at the end.
#
# If this file was saved with CRLF, line_end gets the CR, and it runs again without them. No line up to there may be empty.
line_end=
[ -z "$line_end" ] || exec sh -c "$(tr -d '\r' <"$0")" "$0" "$@" #
set -eu

say() { printf 'recover: %s\n' "$*" >&2; }
die() { say "$*"; exit 1; }
temporary_disk_failed() {
  die "Cannot write in ${TMPDIR:-/tmp}. If its disk is full, free some space, or set TMPDIR to a folder on another disk."
}
# Goes by what the last command wrote to $work/errors, and leaves that in $errors.
stop_if_disk_is_full() {
  errors=$(cat "$work/errors")
  case $errors in
    *"No space left"* | *"Out of diskspace"* | *"quota exceeded"*)
      die "The disk that holds $repo is full ($errors). Delete that folder, and give one on a disk with more room." ;;
  esac
}
repo_disk_failed() { stop_if_disk_is_full; die "Cannot write in $repo. $errors"; }

# Asks the file that $json names: the manifest, an index or a pack's entry. On Windows, jq ends its lines with CRLF.
query() { jq -r "$@" "$json" >"$work/answer" && tr -d '\r' <"$work/answer"; }

sha256() { if command -v sha256sum >/dev/null; then sha256sum "$@"; else shasum -a 256 "$@"; fi; }

quoted() { jq -n -r --arg word "$1" '$word | @sh' | tr -d '\r'; }

# Prints what follows a keyword in gpg's status lines, and fails if there is no such line.
status_of() {
  while read -r _ keyword rest; do
    if [ "$keyword" = "$1" ]; then printf '%s\n' "$rest"; return 0; fi
  done <"$work/status"
  return 1
}

# gpg without the user's keys, settings and agent. Its messages are dropped, for it echoes session keys there.
bare_gpg() { gpg --homedir "$work/gnupg" --no-options --no-autostart --batch "$@" 2>/dev/null; }

# Everything that later reaches a path or git passes these or the like. jq's own messages could quote keys.
CHECKS='def hex: test("\\A[0-9a-f]+\\z");
  def count: type == "number" and (tostring | test("\\A[0-9]+\\z"));
  def list(item): type == "array" and all(.[]; item);
  def file: (.id | hex) and (.sequence | count) and (.key == null or (.key | hex)) and (.parts | list(.sha256 | hex));'

# gpg with the passphrase's key alone. Its agent ends when its folder is removed.
passphrase_gpg() { gpg --homedir "$work/gnupg" --no-options --batch "$@"; }

# Takes the gpg to run. It can exit with an error though one of several keys worked, so its status lines decide.
decrypt_manifest() {
  : >"$work/status"
  "$1" --status-file "$work/status" --no-use-embedded-filename --output - --decrypt "$manifest" 2>/dev/null |
    cat >"$work/text" || temporary_disk_failed
  status_of DECRYPTION_OKAY >/dev/null && status_of GOODMDC >/dev/null
}

# Makes the header of the locked key $1 the file to query, and fails unless the manifest is encrypted to that key.
select_locked_key() {
  json=$work/header
  [ "$(head -n 1 "$1" 2>/dev/null)" = "packhorse locked key 1" ] || return 1
  head -n 2 "$1" | tail -n 1 >"$json" || temporary_disk_failed
  query -e "$CHECKS"'.scrypt | (.N == 131072 or .N == 262144 or .N == 524288) and .r == 8 and .p == 1 and (.salt | hex)' \
    >/dev/null 2>&1 || return 1
  query .publicKey | base64 -d 2>/dev/null | bare_gpg --with-colons --show-keys |
    jq -e -R -n --rawfile status "$work/status" \
      'any(inputs | split(":"); .[0] == "sub" and (.[4] as $id | $status | contains("ENC_TO \($id)")))' >/dev/null
}

# Saves the passphrase in $work/credential without the spaces, line end or byte-order mark around it. Only perl can
# compose its accents.
save_passphrase() {
  jq -R -s -j 'capture("(\\A|\\n)password=[\\s\ufeff]*(?<text>[^\\n]*)").text | sub("[\\s\ufeff]+\\z"; "")' \
    "$work/credential" >"$work/passphrase" || temporary_disk_failed
  if perl -CIO -MUnicode::Normalize -pe '$_ = NFC($_)' <"$work/passphrase" >"$work/composed" 2>/dev/null; then
    cat "$work/composed" >"$work/passphrase" || temporary_disk_failed
  fi
}

# What git's credential helpers hold for the locked key $1. It asks the user nothing.
recall_passphrase() {
  printf 'protocol=packhorse\nhost=%s.invalid\nusername=packhorse\n' "${1##*/}" | tr A-F a-f |
    GIT_ASKPASS= GIT_TERMINAL_PROMPT=0 git credential fill >"$work/credential" 2>/dev/null && save_passphrase
}

read_passphrase() {
  if [ -n "${PACKHORSE_PASSPHRASE:-}" ]; then
    jq -n -r '"password=" + env.PACKHORSE_PASSPHRASE'
  else
    say "gpg has no member's secret key, so this needs the vault's passphrase."
    printf 'protocol=packhorse\nhost=vault\nusername=passphrase\n' | git -c credential.helper= credential fill ||
      die "git could not ask for the passphrase. Run this in a terminal, or set PACKHORSE_PASSPHRASE."
  fi >"$work/credential"
  save_passphrase
}

# Decrypts the selected key into $work/secret. Its password is scrypt's output in hex.
unlock_key() {
  [ -s "$work/passphrase" ] || return 1
  openssl pkeyutl -kdf scrypt -kdflen 32 -pkeyopt_passin "pass:file:$work/passphrase" \
    -pkeyopt "hexsalt:$(query .scrypt.salt)" -pkeyopt "N:$(query .scrypt.N)" -pkeyopt r:8 -pkeyopt p:1 \
    -out "$work/derived" 2>"$work/errors" || die "A passphrase needs OpenSSL 3, and openssl failed: $(cat "$work/errors")"
  od -A n -v -t x1 "$work/derived" | tr -d ' \n' >"$work/password" || temporary_disk_failed
  query .message | base64 -d |
    bare_gpg --pinentry-mode loopback --no-symkey-cache --passphrase-file "$work/password" --decrypt >"$work/secret"
}

# Tries each locked key that the manifest is encrypted to. The command $1 saves a passphrase for that file, or fails.
unlock_any_key() {
  for file in "$folder"/objects/key/*; do
    if select_locked_key "$file" && "$1" "$file" && unlock_key; then return 0; fi
  done
  return 1
}

read_passphrase_once() {
  $was_read || read_passphrase
  was_read=true
}

# Fails if the manifest is encrypted to no locked key.
import_passphrase_key() {
  was_read=false
  if ! { [ -z "${PACKHORSE_PASSPHRASE:-}" ] && unlock_any_key recall_passphrase; } && ! unlock_any_key read_passphrase_once; then
    $was_read || return 1
    die "The passphrase does not open this vault. Check it, and give it in PACKHORSE_PASSPHRASE." \
      "Without perl, any accents in it must be composed (NFC)."
  fi
  tail -n +3 "$work/secret" | passphrase_gpg --import 2>"$work/errors" ||
    die "gpg could not import the passphrase's key: $(cat "$work/errors")"
  unlocked=true
}

# The locked key names the roster that let it in. Someone who has only its public part cannot know that roster.
check_admission() {
  admitted=$(head -n 2 "$work/secret" | tail -n 1 | jq -j .roster)
  for at in $(query '.rosters | keys[]'); do
    [ "$(query -j ".rosters[$at].text" | sha256 | cut -c 1-64)" != "$admitted" ] || return 0
  done
  die "The passphrase is right, but the manifest is not of the vault that it was made for. Use another copy of it."
}

open_manifest() {
  unlocked=false
  if [ "$(head -c 19 <"$manifest" | tr -d '\000')" = "packhorse manifest " ]; then
    encrypted=false
    tr -d '\r' <"$manifest" >"$work/text" || temporary_disk_failed
  else
    encrypted=true
    command -v gpg >/dev/null || die "gpg is not on the PATH. Install it."
    if ! decrypt_manifest gpg && ! { import_passphrase_key && decrypt_manifest passphrase_gpg; }; then
      die "The manifest cannot be decrypted: it is damaged, or neither gpg nor objects/key has a member's secret key." \
        "To see why, run: gpg --decrypt $(quoted "$manifest") >/dev/null"
    fi
  fi
  [ "$(head -n 1 "$work/text")" = "packhorse manifest 1" ] ||
    die "This is not a manifest of format 1. Use the recover.sh of the release that wrote it."
  json=$work/json
  head -n 2 "$work/text" | tail -n 1 >"$json" || temporary_disk_failed
  query -e "$CHECKS"'
    def name: test("\\Arefs/([A-Za-z0-9_./-]|%(?![01]|20)[0-9A-Fa-f]{2})+\\z");
    (.objectFormat == "sha1" or .objectFormat == "sha256")
    and (.head == null or (.head | name))
    and all(.refs[], .displaced[]; (.name | name) and (.id | hex))
    and all(.displaced[]; .time | type == "number")
    and (.files | list(file))
  ' >/dev/null 2>&1 || die "The manifest is damaged. Use another copy of it."
  [ "$(query '.features.read | length')" = 0 ] ||
    die "This vault uses features that this script does not know. Use the recover.sh of the release that wrote it."
  if $unlocked; then check_admission; fi
}

# Whether this is the passphrase's key, or the user's own keyring holds it as theirs or as fully valid.
is_vouched() {
  $unlocked && passphrase_gpg --list-secret-keys "$1" >/dev/null 2>&1 && return 0
  gpg --batch --list-secret-keys "$1" >/dev/null 2>&1 && return 0
  gpg --batch --with-colons --list-keys "$1" 2>/dev/null |
    jq -e -R -n 'any(inputs; test("^pub:[fu]:"))' >/dev/null
}

check_signature() {
  if ! $encrypted; then
    say "This vault is plaintext, so there is NO signature to check."
    return
  fi
  head -n 2 "$work/text" >"$work/signed"
  tail -n +3 "$work/text" >"$work/signature"
  query '.keys[.rosters[-1].text | split("\n")[1] | fromjson | .members[].key]' 2>/dev/null |
    while read -r public_key; do printf '%s\n' "$public_key" | base64 -d | bare_gpg --import || true; done
  bare_gpg --status-fd 1 --ignore-time-conflict --ignore-valid-from --verify "$work/signature" "$work/signed" \
    >"$work/status" || true
  if valid=$(status_of VALIDSIG); then
    signer=${valid##* }
    if is_vouched "$signer"; then
      say "Good signature by the member $signer, a key that you vouch for."
    else
      say "The signature matches the member $signer, but could NOT be checked against a key that you vouch for." \
        "Compare that fingerprint with its owner."
    fi
  elif status_of ERRSIG >/dev/null; then
    say "The signature could NOT be checked: the signer is no member, or this gpg cannot use their key."
  else
    die "The manifest does not match its signature: it is damaged or forged. Use another copy of it."
  fi
}

places_of_kind() { query --arg kind "$1" '.files | to_entries[] | select(.value.kind == $kind) | .key'; }

# Takes a jq path to a file's entry. Notes its key, and lists its parts as: SHA-256 PATH
select_file() {
  query "$1"' | "9:\(.key)"' >"$work/key" || temporary_disk_failed
  query "$1"' | . as $file | .parts | to_entries[]
    | "\(.value.sha256) objects/\($file.kind)/\($file.sequence)-\($file.id)-\(.key)"' >"$work/parts" ||
    temporary_disk_failed
}

first_part() { head -n 1 "$work/parts" | cut -c 66-; }

parts_are_sound() {
  sound=true
  while read -r expected path; do
    if [ ! -f "$folder/$path" ]; then
      say "$path is missing."
      sound=false
    elif [ "$(sha256 <"$folder/$path" | cut -c 1-64)" != "$expected" ]; then
      say "$path is damaged: its SHA-256 is not the one that the vault lists."
      sound=false
    fi
  done <"$work/parts"
  $sound
}

join_parts() {
  while read -r _ path; do
    if $encrypted; then
      bare_gpg --override-session-key-fd 3 --decrypt <"$folder/$path" 3<"$work/key" || return 1
    else
      cat "$folder/$path" || return 1
    fi
  done <"$work/parts"
}

# Writes the selected file to $1, and runs $2 if that disk fails. gpg would not tell a full disk from a wrong key.
save_file() {
  rm -f "$work/joined"
  { join_parts && : >"$work/joined"; } | LC_ALL=C cat 2>"$work/errors" >"$1" || "$2"
  [ -f "$work/joined" ] || { say "$(first_part) cannot be opened."; return 1; }
}

# A bundle is a header, an empty line and a pack. git bundle unbundle would want refs for its prerequisites.
unpack_bundle() {
  while read -r line && [ -n "$line" ]; do :; done
  LC_ALL=C git -C "$repo" index-pack --stdin --fix-thin >/dev/null 2>"$work/errors"
}

unpack_bundles() {
  for at in $(places_of_kind bundle); do
    select_file ".files[$at]"
    if ! parts_are_sound; then
      damaged=true
    elif ! join_parts | unpack_bundle; then
      stop_if_disk_is_full
      say "The bundle of $(first_part) cannot be unpacked. $errors"
      damaged=true
    fi
  done
}

is_whole() { git -C "$repo" rev-list --objects --quiet --stdin 2>/dev/null; }

# Turns each %XX into the octal escape that printf %b takes, since names need not be UTF-8.
UNESCAPE='def unescape: gsub("%(?<hex>..)";
  .hex | ascii_downcase | explode | map(if . > 57 then . - 87 else . - 48 end) | .[0] * 16 + .[1]
  | "\\0\(. / 64 | floor)\(. / 8 | floor % 8)\(. % 8)");'

write_refs() {
  query "$UNESCAPE"'
    .refs[], (.displaced | to_entries[] | .key as $at | .value | .name = "refs/displaced/\(.time)-\($at)/\(.name[5:])")
    | "\(.id) \(.name | unescape)"' >"$work/refs"
  all_whole=true
  cut -d ' ' -f 1 "$work/refs" | is_whole || all_whole=false
  while read -r id name; do
    if $all_whole || printf '%s\n' "$id" | is_whole; then
      printf 'create %b %s\n' "$name" "$id"
    else
      say "LOST: $name ($id)"
      damaged=true
    fi
  done <"$work/refs" >"$work/updates"
  git -C "$repo" update-ref --stdin <"$work/updates"
  head=$(query "$UNESCAPE"'.head // "" | unescape')
  if [ -n "$head" ]; then git -C "$repo" symbolic-ref HEAD "$(printf '%b' "$head")"; fi
}

# Lists a pack's files as: SIZE AA/BB/OID. git-lfs never asks for an empty one.
LFS_FILES='def lfs_files: .files[] | select(.[1] > 0) | "\(.[1]) \(.[0][:2])/\(.[0][2:4])/\(.[0])";'

# Saves each line of the selected index, which is a pack's entry, as a file in $work/packs.
open_index() {
  json=$work/index
  parts_are_sound && save_file "$json" temporary_disk_failed || return 1
  query -e -R -n "$CHECKS"'
    all(inputs | select(. != "") | fromjson;
      file and .kind == "git-lfs" and (.files | list((.[0] | hex and length == 64) and (.[1] | count))))
  ' >/dev/null 2>&1 || { say "$(first_part) is no index of LFS files."; return 1; }
  { rm -rf "$work/packs" && mkdir "$work/packs" && split -l 1 -a 6 "$json" "$work/packs/"; } || temporary_disk_failed
  query "$LFS_FILES lfs_files" >>"$work/listed" || temporary_disk_failed
}

# Makes the folders for an index's files, 500 with each mkdir.
make_lfs_folders() {
  query -n '[inputs.files[][0] | "\(.[:2])/\(.[2:4])"] | unique | range(0; length; 500) as $at | .[$at:$at + 500]
    | join(" ")' >"$work/folders" || temporary_disk_failed
  while read -r names; do
    (export LC_ALL=C; mkdir -p "$lfs" && cd "$lfs" && mkdir -p $names) 2>"$work/errors" || repo_disk_failed
  done <"$work/folders"
}

# Writes those of the selected pack's files that no earlier pack had whole. A lone one, which may be large, goes
# straight to its place.
write_lfs_files() {
  if [ "$(wc -l <"$work/files")" -eq 1 ]; then
    read -r _ name <"$work/files"
    [ -f "$lfs/$name" ] || save_file "$lfs/$name" repo_disk_failed
  elif save_file "$work/pack" temporary_disk_failed; then
    while read -r size name; do
      if [ -f "$lfs/$name" ]; then target=/dev/null; else target=$lfs/$name; fi
      LC_ALL=C dd bs="$size" count=1 2>"$work/errors" <&3 >"$target" || { stop_if_disk_is_full; say "$errors"; }
    done <"$work/files" 3<"$work/pack"
  else
    return 1
  fi
}

# Checks the selected pack's files against their ids, all in one process.
remove_wrong_lfs_files() {
  while read -r _ name; do
    if [ -f "$lfs/$name" ]; then printf '%s  %s\n' "${name##*/}" "$name" || temporary_disk_failed; fi
  done <"$work/files" >"$work/sums"
  [ -s "$work/sums" ] || return 0
  if verdicts=$({ export LC_ALL=C; cd "$lfs" && sha256 -c - 2>/dev/null; } <"$work/sums"); then return 0; fi
  damaged=true
  printf '%s\n' "$verdicts" | while IFS=': ' read -r name verdict; do
    if [ "$verdict" != OK ]; then
      say "$(first_part) does not hold the LFS file ${name##*/}."
      rm "$lfs/$name"
    fi
  done
}

unpack_lfs_files() {
  lfs=$repo/lfs/objects
  : >"$work/listed"
  for at in $(places_of_kind git-lfs); do
    json=$work/json
    select_file ".files[$at]"
    if ! open_index; then
      say "LOST: every LFS file that only this index names."
      damaged=true
      continue
    fi
    make_lfs_folders
    for json in "$work/packs"/*; do
      [ -f "$json" ] || continue
      select_file .
      query "$LFS_FILES lfs_files" >"$work/files" || temporary_disk_failed
      parts_are_sound && write_lfs_files || damaged=true
      remove_wrong_lfs_files
    done
  done
  sort -u -k 2 -o "$work/listed" "$work/listed" || temporary_disk_failed
  lfs_count=0
  while read -r _ name; do
    if [ -f "$lfs/$name" ]; then
      lfs_count=$((lfs_count + 1))
    else
      say "LOST: the LFS file ${name##*/}"
      damaged=true
    fi
  done <"$work/listed"
}

# git-lfs takes a path for a URL without escaping it, and would prefer a server that a committed .lfsconfig names.
clone_command() {
  jq -n -r --arg path "$(git -C "$repo" rev-parse --absolute-git-dir)" --argjson count "$lfs_count" '
    ("file:///" + ($path | ltrimstr("/") | gsub("%"; "%25") | gsub("#"; "%23") | gsub("[?]"; "%3F"))) as $url
    | if $count > 0 then @sh "git -c lfs.url=\($url) clone \($url) " else @sh "git clone \($path) " end
      + ($path | rtrimstr(".git") + "-work" | @sh)' | tr -d '\r'
}

if [ $# -lt 2 ] || [ $# -gt 3 ] || [ -z "$1" ] || [ -z "$2" ]; then
  say "Usage: recover.sh FOLDER NEW_REPO [MANIFEST]"
  exit 2
fi
# No path may be taken for an option.
case $1 in /*) folder=$1 ;; *) folder=./$1 ;; esac
case $2 in /*) repo=$2 ;; *) repo=./$2 ;; esac
case ${3:-} in '') manifest=$folder/manifest ;; /*) manifest=$3 ;; *) manifest=./$3 ;; esac
for tool in git jq; do command -v "$tool" >/dev/null || die "$tool is not on the PATH. Install it."; done
sha256 </dev/null >/dev/null 2>&1 || die "Neither sha256sum nor shasum is on the PATH. Install one."
for copy in "$folder"/manifest?*; do
  if [ $# -eq 2 ] && [ -f "$copy" ]; then
    say "$copy may be a conflicted copy, with pushes that the manifest lacks. To recover those, give it as MANIFEST."
  fi
done
[ -f "$manifest" ] || die "There is no file $manifest. Give the folder that holds a copy of the vault." \
  "From a git host, make one with: git clone --branch packhorse URL FOLDER"
if [ -e "$repo" ] || [ -L "$repo" ]; then
  [ -d "$repo" ] && [ -z "$(ls -A "$repo")" ] || die "$2 exists already. Give a new path; nothing is ever overwritten."
fi
for variable in $(git rev-parse --local-env-vars) GIT_NAMESPACE; do unset "$variable"; done

work=$(mktemp -d) || temporary_disk_failed
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
mkdir -m 700 "$work/gnupg"

open_manifest
check_signature
git init --quiet --bare --object-format="$(query .objectFormat)" "$repo"
# Naming the repository outright satisfies safe.bareRepository.
GIT_DIR=.
export GIT_DIR
damaged=false
unpack_bundles
write_refs
unpack_lfs_files

say "Recovered $(wc -l <"$work/updates" | tr -d ' ') refs into $2; any displaced heads are under refs/displaced/."
if [ "$lfs_count" -gt 0 ]; then say "LFS files recovered: $lfs_count. A clone needs git-lfs to check them out."; fi
if $damaged; then
  say "The copy is damaged: see above."
  exit 3
fi
say "For a work tree, run: $(clone_command)"
