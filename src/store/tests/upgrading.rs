//! Opening what an earlier release has stored.

use sqlx::{Connection, PgConnection, SqliteConnection};

use super::super::migrations::{for_postgres, migrator};
use super::super::sessions::Liveness;
use super::*;

/// The last migration of the first release, and rows as it wrote them.
const FIRST_RELEASE: i64 = 4;
const ROWS: &str = "
    INSERT INTO sessions (id, email, tenant, sidecar, lane, address, user_agent, origin, admitted_at, expires_at, seen_at,
        opened_at, ended_at, end_cause) VALUES
        ('aaaaaaaaaaaaaaaaaaaaaaaa', 'alice@example.test', 'alice', 'alice/pod', 7, '192.0.2.1', 'a', '', 1, 9, 2, 2, 3, 'cut'),
        ('bbbbbbbbbbbbbbbbbbbbbbbb', 'alice@example.test', 'alice', 'alice/pod', 8, '192.0.2.1', 'b', '', 1, 9, 2, 2, NULL, NULL);
    INSERT INTO audit (at, action, outcome, actor, email, reason, address, detail)
        VALUES (1, 'kill', 'locked', 'kim', 'bob@example.test', 'stolen', '', '');
    INSERT INTO locks VALUES ('bob@example.test', 1, 1, 0, NULL, 'kim', 'stolen', 'quarantine', 0, '[]', '[]', 1)";

#[test]
fn released_migrations_keep_their_checksums() {
    let checksums = |translate| {
        let migrator = migrator(translate);
        let released = migrator.iter().filter(|migration| migration.version <= FIRST_RELEASE);
        let start = |checksum: &[u8]| format!("{:08x}", u32::from_be_bytes(checksum[..4].try_into().unwrap()));
        released.map(|migration| start(&migration.checksum)).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(checksums(str::to_owned), "650461ae db1e1d0f db541973 1d2d92df");
    assert_eq!(checksums(for_postgres), "fa5e8554 ccd7075f 47e96eca faa3f2cb");
}

async fn assert_whole(scratch: Scratch) {
    let (store, page) = (&scratch.store, || PageRequest { size: 10, after: None });
    let filter = SessionFilter { liveness: Liveness::All, ..Default::default() };
    let sessions = store.sessions(filter, page()).await.unwrap().items;
    let found: Vec<_> = sessions.iter().map(|session| (session.lane(), session.state())).collect();
    assert_eq!(found, [(Lane(8), State::Open), (Lane(7), State::Closed)]);
    assert!(store.lock(&"bob@example.test".parse().unwrap()).await.unwrap().unwrap().stands(NOW));
    assert_eq!(store.audit(AuditFilter::default(), page()).await.unwrap().items[0].1.reason, "stolen");

    scratch.cut(&sessions[0]).await;
    scratch.end(&sessions[0]).await;
    assert_eq!(scratch.reload(&sessions[0]).await.unwrap().end.unwrap().cause, Cause::Cut);
    scratch.ready().await;
    scratch.admit(fresh_permit()).await.unwrap();
}

#[tokio::test]
async fn the_first_releases_sqlite_store_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("state")).unwrap();
    let url = format!("sqlite:{}/state/test.db?mode=rwc", folder.path().display());
    let mut old = SqliteConnection::connect(&url).await.unwrap();
    migrator(str::to_owned).run_direct(Some(FIRST_RELEASE), &mut old, false).await.unwrap();
    sqlx::raw_sql(ROWS).execute(&mut old).await.unwrap();
    old.close().await.unwrap();
    assert_whole(Scratch::in_folder(folder, None).await).await;
}

#[tokio::test]
async fn the_first_releases_postgres_store_opens_whole() {
    let server = server::Postgres::start(None, None);
    let mut old = PgConnection::connect(&server.socket_url()).await.unwrap();
    migrator(for_postgres).run_direct(Some(FIRST_RELEASE), &mut old, false).await.unwrap();
    sqlx::raw_sql(ROWS).execute(&mut old).await.unwrap();
    assert_whole(Scratch::on(Some(server)).await).await;
}
