//! A path and header lines, in which `~` stands for a valid ticket.

#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use lanekeeper_fuzz::domain::decision::{Rules, decide};
use lanekeeper_fuzz::domain::forward::rewrite;
use lanekeeper_fuzz::domain::handshake::Handshake;
use lanekeeper_fuzz::domain::istio::Destination;
use lanekeeper_fuzz::domain::tenant::Tenant;
use lanekeeper_fuzz::domain::ticket::{Claims, SigningKey, StoredKey};
use lanekeeper_fuzz::domain::time::Time;

const NOW: Time = Time(1_800_000_000_000);

static WORLD: LazyLock<(Tenant, [SigningKey; 1], Rules, String)> = LazyLock::new(|| {
    let tenant = Tenant {
        name: "alice".parse().unwrap(),
        email: "alice@example.test".parse().unwrap(),
        gateway_url: "wss://alice.example.test/".parse().unwrap(),
        upstream_path: None,
        headers: Vec::new(),
        health_paths: Vec::new(),
        trusted_hops: 1,
        openclaw: None,
        istio: None,
        frames: None,
        pods: None,
        source: None,
    };
    let stored = StoredKey { private: SigningKey::generate().unwrap(), created_at: NOW, valid_until: None };
    let key = SigningKey::load(&stored).unwrap();
    let ticket = key.sign(&Claims::new(&tenant, Duration::from_mins(1), NOW)).unwrap().expose().into();
    let allowed_origins = vec!["https://app.example.test".parse().unwrap()];
    (tenant, [key], Rules { allowed_origins, max_age: Duration::from_hours(1), max_per_user: 1 }, ticket)
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (tenant, keys, rules, ticket) = &*WORLD;
    let text = String::from_utf8_lossy(input).replace('~', ticket);
    let (path, lines) = text.split_once('\n').unwrap_or(("/", &text));
    let headers =
        lines.lines().filter_map(|line| line.split_once(':')).map(|(name, value)| (name.into(), value.into()));
    let request = Handshake::new("GET".into(), path.into(), Some([192, 0, 2, 1].into()), headers);
    Destination::of_request(path, lines, path);
    let client = request.client(tenant.trusted_hops);
    if decide(&request, tenant, keys, rules, NOW).is_err() {
        return;
    }

    let signature = ticket.rsplit('.').next().unwrap();
    assert_eq!(request.ticket(), Ok(ticket.as_str()));
    assert!(!format!("{client:?}{path}").contains(signature));
    let rewrite = rewrite(&request, tenant, &client.address, None);
    let kept =
        request.headers().filter(|(name, _)| !rewrite.remove.contains(*name) && !rewrite.set.contains_key(*name));
    for (name, value) in kept.chain(rewrite.set.iter().map(|(name, value)| (name.as_str(), value.as_str()))) {
        assert!(!value.contains(signature), "the application gets the ticket in {name}");
        assert!(name.replace(['_', '.'], "-") != "x-forwarded-user" || value == tenant.email.as_str());
    }
});
