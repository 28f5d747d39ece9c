use hyper::header::{HeaderName, HeaderValue};

use super::*;

const HOT: &str = r#"{"component":"c","msg":"hot","data":"né"}"#;

fn read_with(
    format: Format,
    headers: &[(&'static str, &str)],
    body: &[u8],
) -> Result<Vec<Event>, String> {
    let header = |(name, value): &(&'static str, &str)| {
        (
            HeaderName::from_static(name),
            HeaderValue::from_str(value).unwrap(),
        )
    };
    let headers = headers.iter().map(header).collect();
    let read = format.read(&headers, body, [192, 0, 2, 7].into());
    read.map_err(|problem| format!("{} {}", problem.status.as_u16(), problem.detail))
}

fn read(format: Format, body: &str) -> Result<Vec<Event>, String> {
    read_with(format, &[], body.as_bytes())
}

fn keys(events: &[Event]) -> Vec<String> {
    let key = |event: &Event| format!("{} {} {}", event.component(), event.msg(), event.data());
    events.iter().map(key).collect()
}

#[test]
fn objects_may_come_in_any_grouping_and_encoding() {
    let two = format!("[{HOT},{HOT}]");
    let utf16 = |to_bytes: fn(u16) -> [u8; 2], text: &str| -> Vec<u8> {
        text.encode_utf16().flat_map(to_bytes).collect()
    };
    let bodies = [
        two.clone().into_bytes(),
        format!("[ {HOT}\t,\r\n {HOT} ] [ ]").into_bytes(),
        format!("\u{feff}{HOT}\r\n\r\n{HOT}\r\n").into_bytes(),
        format!("{HOT}{HOT}\0").into_bytes(),
        format!("[{HOT}]\n[]\n{}", HOT.replace(',', ",\n  ")).into_bytes(),
        utf16(u16::to_le_bytes, &format!("\u{feff}{two}")),
        utf16(u16::to_be_bytes, &two),
        two.chars().map(|c| c as u8).collect(),
    ];
    for body in bodies {
        let label = [("content-type", "text/plain; charset=\"ISO-8859-1\"")];
        let events = read_with(Format::Events, &label, &body);
        assert_eq!(
            events,
            Ok(vec![Event::new("c", "hot", "né"); 2]),
            "{body:?}"
        );
    }
}

#[test]
fn values_keep_their_spelling_and_illegal_characters_become_escapes() {
    let cases: [(&[u8], &str); 7] = [
        (b"1234.10", "1234.10"),
        (b"true", "true"),
        (br#"{"a": [1, "\u001b"]}"#, r#"{"a": [1, "\u001b"]}"#),
        (br#""\u001b[0m\u0000\uffff""#, r"\x1b[0m\x00\xef\xbf\xbf"),
        (b"\"\x1b caf\xe9 \\\\\x07\"", r"\x1b caf\xe9 \\x07"),
        (br#""\udce9""#, r"\xe9"),
        (br#""<a&b>\n""#, "<a&b>\n"),
    ];
    for (value, text) in cases {
        let body = [
            br#"{"component":"c","msg":"m","time":null,"data":"#,
            value,
            b"}",
        ]
        .concat();
        assert_eq!(
            read_with(Format::Events, &[], &body),
            Ok(vec![Event::new("c", "m", text)])
        );
    }
}

#[test]
fn each_mistake_is_named() {
    use Format::*;
    let cases = [
        (Events, " \n", "the body is empty"),
        (Events, "a=b", "not JSON: expected value at line 1"),
        (
            Events,
            &format!("{HOT}\n{{\"msg\""),
            "not JSON: EOF while parsing an object at line 2",
        ),
        (
            Events,
            &format!("[{HOT},7]"),
            "item 2: expected a JSON object",
        ),
        (
            Events,
            &format!("[{HOT},{{\"mgs\":1}}]"),
            "item 2: an event has no field \"mgs\"",
        ),
        (
            Events,
            r#"{"component":"c","msg":"m","data":null}"#,
            "the field data is missing",
        ),
        (Events, r#"{"specversion":"0.3"}"#, "specversion is \"0.3\""),
        (
            Events,
            r#"{"specversion":"1.0","source":"s"}"#,
            "has no type",
        ),
        (
            Events,
            &format!("{{{}}}", [r#""a":1"#; 10_001].join(",")),
            "more than 10000 members",
        ),
        (Alertmanager, "{}", "the field alerts is missing"),
        (
            Alertmanager,
            r#"{"alerts":{}}"#,
            "alerts: expected a JSON array",
        ),
        (
            Alertmanager,
            r#"{"alerts":[{"status":"odd"}]}"#,
            "alerts[0]: the status is \"odd\"",
        ),
        (
            Redfish,
            r#"{"Events":[{}]}"#,
            "Events[0]: the field MessageId is missing",
        ),
        (Slurm, r#"{"state":"FAILED"}"#, "the field jobid is missing"),
    ];
    for (format, body, cause) in cases {
        let problem = read(format, body).unwrap_err();
        assert!(
            problem.starts_with("400 ") && problem.contains(cause),
            "{problem}"
        );
    }
}

#[test]
fn cloud_events_are_the_same_in_each_mode() {
    let expected = Event::new("/a b", "t", "é")
        .with_time("T")
        .with_body("text");
    let attributes =
        r#""specversion":"1.0","id":"1","source":"/a b","type":"t","subject":"é","time":"T""#;
    let batch =
        format!(r#"[{{{attributes},"data":"text"}},{{{attributes},"data_base64":"dGV4dA=="}}]"#);
    let headers = [
        ("ce-specversion", "1.0"),
        ("ce-source", "/a%20b"),
        ("ce-type", "t"),
        ("ce-subject", "%C3%A9"),
        ("ce-time", "T"),
        ("content-type", "application/cloudevents-batch+json"),
    ];
    assert_eq!(
        read_with(Format::Events, &headers, batch.as_bytes()),
        Ok(vec![expected.clone(); 2])
    );
    assert_eq!(
        read_with(Format::Events, &headers[..5], b"text"),
        Ok(vec![expected])
    );
}

#[test]
fn the_bytes_of_a_binary_cloud_event_are_not_taken_for_text() {
    let headers = [
        ("ce-specversion", "1.0"),
        ("ce-source", "s"),
        ("ce-type", "t"),
    ];
    let events = read_with(Format::Events, &headers, b"\xff\xfeab").unwrap();
    assert_eq!(events[0].body(), r"\xff\xfeab");
}

#[test]
fn alerts_are_about_their_hosts_and_resolved_ones_come_first() {
    let alert = |status, labels| {
        format!(
            r#"{{"status":"{status}","labels":{{{labels}}},"fingerprint":"f0","startsAt":"S","endsAt":"E"}}"#
        )
    };
    let alerts = [
        alert("firing", r#""alertname":"Disk","instance":"n1:9100""#),
        alert("resolved", r#""alertname":"Disk","instance":"n1:9101""#),
        alert(
            "firing",
            r#""alertname":"A","instance":"x:1","host":"h","node":"n""#,
        ),
        alert(
            "firing",
            r#""alertname":"A","instance":"x:1","host":"h","node":"""#,
        ),
        alert("firing", r#""alertname":"A","instance":"[fd00::1]:9100""#),
        alert("firing", r#""alertname":"A","instance":"fd00::1""#),
        alert("firing", ""),
    ];
    let body = format!(
        r#"{{"status":"firing","new":1,"alerts":[{}]}}"#,
        alerts.join(",")
    );
    let events = read(Format::Alertmanager, &body).unwrap();
    assert_eq!(
        keys(&events),
        [
            "alert-Disk resolved n1",
            "alert-Disk firing n1",
            "alert-A firing n",
            "alert-A firing h",
            "alert-A firing fd00::1",
            "alert-A firing fd00::1",
            "alert-unnamed firing f0",
        ]
    );
    assert_eq!([events[0].time(), events[1].time()], [Some("E"), Some("S")]);
    assert_eq!(events[1].body(), alerts[0]);
}

/// The fields are those of DMTF's schema `Event.v1_3_0`.
#[test]
fn redfish_records_lose_their_version() {
    let record = r#"{"@odata.id": "/redfish/v1/EventService/Events/4#/Events/0", "MemberId": "0",
        "EventType": "Alert", "EventId": "4", "EventTimestamp": "2026-12-01T08:00:00+01:00",
        "Severity": "Critical", "MessageId": "ResourceEvent.1.3.ResourceErrorsDetected",
        "MessageArgs": ["Fan 2", "Stall"], "OriginOfCondition": {"@odata.id": "/redfish/v1/Chassis/1"}}"#;
    let body = format!(
        r##"{{"@odata.type": "#Event.v1_3_0.Event", "@odata.id": "/redfish/v1/EventService/Events/4",
        "Id": "4", "Name": "Events", "Context": "node007", "Events": [{record}]}}"##
    );
    let expected = Event::new("redfish", "ResourceEvent.ResourceErrorsDetected", "node007");
    let expected = expected
        .with_time("2026-12-01T08:00:00+01:00")
        .with_body(record);
    assert_eq!(read(Format::Redfish, &body), Ok(vec![expected]));

    let odd = r#"{"Events": [{"MessageId": "Base.1.8.1.Success", "Context": "old"},
        {"MessageId": "Oem.2.0.Fan.3"}, {"MessageId": "Oem.1.0.42"}]} {"MessageId": "TST100"}"#;
    assert_eq!(
        keys(&read(Format::Redfish, odd).unwrap()),
        [
            "redfish Base.Success old",
            "redfish Oem.Fan.3 192.0.2.7",
            "redfish Oem.42 192.0.2.7",
            "redfish TST100 192.0.2.7",
        ]
    );
}

#[test]
fn a_context_that_goes_into_every_record_cannot_fill_the_memory() {
    let records = vec![r#"{"MessageId":"a"}"#; 20_000].join(",");
    let body = format!(
        r#"{{"Context":"{}","Events":[{records}]}}"#,
        "x".repeat(60_000)
    );
    assert!(
        read(Format::Redfish, &body)
            .unwrap_err()
            .starts_with("413 ")
    );
}

#[test]
fn a_job_keeps_its_script_to_itself() {
    let record = r#"{"jobid":9,"state":"PENDING","script":"secret","@end":"2026-01-02T03:04:05","cpu_hours":0.10}"#;
    let expected = Event::new("slurm", "job-requeued", "9")
        .with_time("2026-01-02T03:04:05Z")
        .with_body(record.replace(r#""script":"secret","#, ""));
    assert_eq!(read(Format::Slurm, record), Ok(vec![expected]));
    let failed = read(Format::Slurm, r#"{"jobid":10,"state":"NODE_FAIL"}"#).unwrap();
    assert_eq!(keys(&failed), ["slurm job-node_fail 10"]);
}
