//! sss.conf and the rules for users. A mistake must come with a line that the file has.
#![no_main]

use sss_conf::{Act, Config, ConfigError, User, UserRules};
use sss_schemas::Location;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(rules) = UserRules::parse(input, "users.xml".as_ref()) {
        let user = User::new(1000, Some("ada"), false);
        let rights = rules.rights_of(&user);
        assert!(rights.allow_any(Act::Publish) || !rights.allow(Act::Publish, "ada/a"));
    }
    match Config::parse(input, "sss.conf") {
        Ok(config) => {
            let _ = config.secret_file();
            let _ = config.tls_files();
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
