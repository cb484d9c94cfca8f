/** The ref names that are taken. git keeps refs as files, so `a` and `a/b` cannot both exist. */
export class RefNameConflicts {
  readonly #names = new Set<string>();
  /** Each folder, with one name below it. */
  readonly #folders = new Map<string, string>();

  constructor(names: Iterable<string>, deleted: ReadonlySet<string>) {
    for (const name of names) if (!deleted.has(name)) this.#add(name);
  }

  /** Takes a new name and answers null, or says in git's words what is in its way. */
  claim(name: string): string | null {
    const rival = this.#folders.get(name) ?? foldersOf(name).find((folder) => this.#names.has(folder));
    if (rival !== undefined) return `'${rival}' exists; cannot create '${name}'`;
    this.#add(name);
    return null;
  }

  #add(name: string): void {
    this.#names.add(name);
    for (const folder of foldersOf(name)) this.#folders.set(folder, name);
  }
}

function foldersOf(name: string): string[] {
  const folders: string[] = [];
  for (let end = name.indexOf("/"); end >= 0; end = name.indexOf("/", end + 1)) folders.push(name.slice(0, end));
  return folders;
}
