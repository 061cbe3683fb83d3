//! Any bytes, in any chunks, as a stream of frames and as the text of a message.

#![no_main]

use lanekeeper_fuzz::domain::frames::{Inspector, Policy};
use lanekeeper_fuzz::frames::fragments;
use lanekeeper_fuzz::oracle::{assert_agreement, assert_never_called, inspect};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [first, second, bytes @ ..] = input else { return };
    let sizes = [usize::from(*first), usize::from(*second)];
    assert_agreement(bytes, &sizes, true, false);
    assert_agreement(bytes, &sizes, false, false);
    assert_never_called("x", bytes, &sizes);

    let message = fragments(2, Some([1, 2, 3, 4]), bytes, sizes[1]);
    assert_never_called("x", &message, &sizes);
    if let Ok(call) = serde_json::from_slice::<serde_json::Value>(bytes) {
        let (mut records, _) = inspect(Inspector::of_client(Policy::default()), &message, &sizes);
        let name = records.pop().expect("the message has a record").name;
        // A call of one plain field must also be found, and not just be taken for unreadable.
        if call == serde_json::json!({"method": "x"}) && bytes.iter().filter(|byte| **byte == b':').count() == 1 {
            assert_eq!(name.as_deref(), Some("x"));
        }
    }
});
