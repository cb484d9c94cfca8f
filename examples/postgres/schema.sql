CREATE TABLE packhorse_files (
  key text PRIMARY KEY,
  content bytea NOT NULL,
  version uuid NOT NULL DEFAULT gen_random_uuid(),
  modified timestamptz NOT NULL DEFAULT now()
);
