//! sss.conf. A mistake must come with a line that the file has.
#![no_main]

use sss_conf::{Config, ConfigError};
use sss_schemas::Location;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    match Config::parse(input, "sss.conf") {
        Ok(config) => {
            drop((config.secret_file(), config.tls_files()));
            for location in config.locations() {
                assert_eq!(
                    Location::from_xml(&location.to_xml()).as_ref(),
                    Ok(location)
                );
            }
        }
        Err(ConfigError::Mistake { line, .. }) => {
            assert!(
                (1..=1 + input.iter().filter(|byte| b"\r\n".contains(byte)).count())
                    .contains(&line)
            );
        }
        Err(other) => panic!("{other}"),
    }
});
