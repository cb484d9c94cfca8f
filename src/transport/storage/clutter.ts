// What desktops, file servers, sync services and S3 consoles put into folders. A `*` stands for any text.
const NAMES = [
  // macOS and AFP
  ".DS_Store",
  "._*",
  ".apdisk",
  ".AppleDB",
  ".AppleDesktop",
  ".AppleDouble",
  ".com.apple.*",
  ".DocumentRevisions-V100*",
  ".fseventsd",
  ".localized",
  ".metadata_never_index*",
  ".Spotlight-V100",
  ".TemporaryItems",
  ".Trashes",
  ".VolumeIcon.*",
  "Icon\r",
  "Icon\uf00d",
  "Network Trash Folder",
  "Temporary Items",
  // Windows and Android
  "$RECYCLE.BIN",
  "autorun.inf",
  "desktop.ini",
  "ehthumbs*.db",
  "FOUND.0*",
  "RECYCLER",
  "System Volume Information",
  "Thumbs.db",
  "*:Zone.Identifier",
  ".nomedia",
  "LOST.DIR",
  // Linux, NFS, SMB and FUSE
  ".directory",
  ".fuse_hidden*",
  ".hidden",
  ".nfs*",
  ".smbdelete*",
  ".__smb*",
  ".Trash",
  ".Trash-*",
  "aquota.group",
  "aquota.user",
  "lost+found",
  // NAS boxes
  "#recycle",
  "#snapshot",
  "@eaDir",
  "@Recently-Snapshot",
  "@Recycle",
  "@tmp",
  "@Transcode",
  ".@__*",
  ".@upload_cache",
  ".recycle",
  ".snapshot",
  ".snapshots",
  "~snapshot",
  ".streams",
  ".wdmc",
  ".zfs",
  // Dropbox, Syncthing, Resilio, Nextcloud, OneDrive, Google Drive, Synology Drive, MEGA, FreeFileSync, rclone, Seafile
  ".dropbox",
  ".dropbox.*",
  ".stfolder*",
  ".stglobalignore",
  ".stignore",
  ".stversions",
  ".syncthing.*.tmp",
  "~syncthing~*.tmp",
  ".sync",
  ".sync_*.db*",
  ".sync-exclude.lst",
  ".csync_journal.db*",
  ".nextcloudsync.log",
  ".owncloudsync.log",
  ".849C9593-D756-4E56-8D6E-42412F2A707B",
  ".shortcut-targets-by-id",
  ".tmp.drivedownload",
  ".tmp.driveupload",
  ".SynologyWorkingDirectory",
  ".debris",
  ".megaignore",
  "*.ffs_db",
  "*.ffs_lock",
  "RCLONE_TEST",
  "seafile-ignore.txt",
  // What keeps an empty folder in being
  ".bzEmpty",
  ".emptyFolderPlaceholder",
  ".gitkeep",
  ".keep",
  ".s3keep",
  "*_$folder$",
];

const ANY_NAME = NAMES.map((name) => name.replace(/[$+.]/g, "\\$&").replaceAll("*", "[^/]*")).join("|");
const CLUTTER = new RegExp(`(?:^|/)(?:${ANY_NAME})(?:/|$)|/$|^$`, "i");

/** Whether a path is such a file, lies in such a folder, or is only a folder's marker. */
export function isClutter(path: string): boolean {
  return CLUTTER.test(path);
}

/** Whether a name shows by itself that a sync service has made the file beside another. Many such names do not. */
export function isNamedAsConflict(name: string): boolean {
  return /[ck]onfli[ckt]| \(\d+\)$| \d+$|\.\.path[12]$|\.icloud$/i.test(name);
}
