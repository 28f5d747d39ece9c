//! `sss-gateway` in front of the real daemons.

mod dns;
mod limits;
mod process;
mod programs;
mod routes;
mod streams;
mod tokens;

use serde_json::Value;

const HOT: &str = r#"{"component": "nsm", "msg": "hot", "data": "node7"}"#;

/// One field of each object in an array, as text.
#[track_caller]
fn column(rows: &Value, field: &str) -> Vec<String> {
    let text = |row: &Value| match &row[field] {
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    rows.as_array().unwrap().iter().map(text).collect()
}

/// Checks the status of an error, and that its cause has `naming`.
#[track_caller]
fn assert_problem((status, problem): (u16, Value), expected: u16, naming: &str) {
    assert_eq!(
        (status, &problem["status"]),
        (expected, &expected.into()),
        "{problem}"
    );
    assert!(
        problem["detail"].as_str().unwrap().contains(naming),
        "{problem}"
    );
}
