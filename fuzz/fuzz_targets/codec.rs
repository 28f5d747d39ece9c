//! Every request and reply. What is accepted must be well-formed, and so must what is written back.
#![no_main]

use sss_schemas::request::{DirectoryRequest, EventRequest};
use sss_schemas::{Location, Refusal, reply, xml};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Err(refusal) = read(input) {
        assert_eq!(
            reply::refusal(&refusal.to_xml())
                .map(|read| read.kind().clone())
                .as_ref(),
            Some(refusal.kind())
        );
    }
});

fn read(input: &[u8]) -> Result<(), Refusal> {
    // The readers of replies may refuse the input, but must not panic.
    let _ = reply::Delivery::decode(input);
    let text = xml::decode(input)?;
    let _ = reply::refusal(&text);
    let _ = reply::locations(&text);
    let _ = reply::subscriptions(&text);
    let _ = reply::info(&text);
    let _ = reply::Page::decode(&text);

    match DirectoryRequest::decode(&text, "basic") {
        Ok(DirectoryRequest::Add(add)) => {
            for (location, _) in add.locations {
                assert_eq!(Location::from_xml(&location.to_xml()), Ok(location));
            }
        }
        Ok(_) => {}
        Err(_) => {
            let decode = |text: &str| EventRequest::decode(text, jiff::Timestamp::UNIX_EPOCH);
            if let EventRequest::AddEvents(add) = decode(&text)?
                && add.reply.starts_with("<events>")
            {
                let again = format!(
                    "<add-{}</add-events>",
                    &add.reply[1..add.reply.len() - "</events>".len()]
                );
                assert!(
                    matches!(decode(&again), Ok(EventRequest::AddEvents(echo)) if echo.events == add.events)
                );
            }
        }
    }
    xml::root_name(&text).unwrap();
    Ok(())
}
