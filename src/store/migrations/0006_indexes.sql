-- Each index of live sessions costs every admission a page. This one served only a listing.
DROP INDEX live_by_tenant;

-- For a user's or a tenant's history. They are written when a session ends, off the connect path.
CREATE INDEX ended_by_email ON sessions (email, seq) WHERE ended_at IS NOT NULL;
CREATE INDEX ended_by_tenant ON sessions (tenant, seq) WHERE ended_at IS NOT NULL;

-- PostgreSQL does not keep equal keys in the order of seq, as SQLite does.
DROP INDEX audit_by_email;
CREATE INDEX audit_by_email ON audit (email, seq);
