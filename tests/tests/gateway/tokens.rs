use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;
use sss_tests::*;

use crate::streams::Stream;
use crate::{HOT, assert_problem, column};

#[test]
fn a_token_changes_only_its_own_components_and_works_at_once() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let token = cluster.token(&[
        "node",
        "--publish",
        "nsm, health-*,x",
        "--register",
        "agent[1-2]",
    ]);
    let call = |request: &str, body| gateway.call_as(&token, request, body);
    let event = |component| json!({"component": component, "msg": "m", "data": "d"});
    assert_eq!(
        call(
            "POST /v1/events",
            json!([event("nsm"), event("health-a"), event("x")])
        )
        .0,
        201
    );
    assert_problem(
        call("POST /v1/events", json!([event("nsm"), event("agent1")])),
        403,
        "\"agent1\"",
    );
    assert_problem(
        call("POST /v1/from/slurm", json!({"jobid": 1, "state": "X"})),
        403,
        "\"slurm\"",
    );
    assert_eq!(cluster.cached(&[]).children.len(), 1);

    let at = |component, host| json!({"component": component, "host": host, "port": 1});
    assert_problem(
        call(
            "POST /v1/locations",
            json!([at("agent1", "a"), at("nsm", "a")]),
        ),
        403,
        "nsm",
    );
    assert_eq!(
        call(
            "POST /v1/locations",
            json!([at("agent1", "a"), at("agent2", "b")])
        )
        .0,
        201
    );
    cluster.register("agent3", &[("host", "a"), ("down", "hung")]);
    assert_problem(
        call("DELETE /v1/locations?host=a", json!(null)),
        403,
        "agent3",
    );
    let (_, removed) = call("DELETE /v1/locations?host=b", json!(null));
    assert_eq!(column(&removed, "component"), ["agent2"]);
    let left = gateway.get("/v1/locations?component=agent*&all=true");
    assert_eq!(column(&left, "component"), ["agent1", "agent3"]);

    let reader = cluster.token(&["reader"]);
    assert_eq!(gateway.call_as(&reader, "GET /v1/locations", "").0, 200);
    assert_problem(
        gateway.call_as(&reader, "DELETE /v1/locations?host=none", ""),
        403,
        "--register",
    );
}

#[test]
fn a_token_comes_as_bearer_or_password_and_never_reaches_the_log() {
    let cluster = Cluster::start();
    let gateway = cluster.start_gateway(cluster.gateway_command(&[]).env("SSS_LOG", "trace"));
    let token = &gateway.token;
    let basic = |pair: String| format!("Authorization: Basic {}", STANDARD.encode(pair));
    for (header, status) in [
        (format!("authorization: bearer  {token}"), 201),
        (basic(format!(":{token}")), 201),
        (basic(format!("anyone:{token}\n")), 201),
        (basic(format!("{token}:")), 401),
        (format!("Authorization: Bearer {token}0"), 401),
        (format!("Authorization: {token}"), 401),
        (format!("Cookie: {token}"), 401),
    ] {
        let reply = gateway.send("POST /v1/events", &[&header], HOT.as_bytes());
        assert_eq!(reply.status, status, "{header}");
        assert_eq!(
            reply.has("www-authenticate: basic realm=\"sss\""),
            status == 401
        );
    }
    for query in [format!("token={token}"), token.clone()] {
        assert_eq!(
            gateway.call(&format!("POST /v1/events?{query}"), HOT).0,
            400
        );
    }
    assert_eq!(
        gateway.send("GET /v1/openapi.json", &[], b"").json()["openapi"],
        "3.1.0"
    );
    let file = fs::read_to_string(cluster.folder().join("sss.tokens")).unwrap();
    assert!(!(gateway.log() + &file).contains(&token[4..]));
}

#[test]
fn a_web_page_can_neither_read_nor_change_anything() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let authorization = gateway.authorization();
    for header in [
        "Origin: http://site.example",
        "Origin: null",
        "Sec-Fetch-Site: cross-site",
    ] {
        for request in ["POST /v1/events", "GET /v1/locations", "OPTIONS /v1/events"] {
            let reply = gateway.send(request, &[&authorization, header], HOT.as_bytes());
            assert!(!reply.headers.concat().contains("access-control"));
            assert_problem((reply.status, reply.json()), 403, "web pages");
        }
    }
    assert_eq!(cluster.cached(&[]).children, []);
    let typed = gateway.send(
        "GET /v1/locations",
        &[&authorization, "Sec-Fetch-Site: none"],
        b"",
    );
    assert!(typed.has("x-content-type-options: nosniff"));
    assert_eq!(typed.status, 200);
}

#[test]
fn an_edit_revokes_even_if_it_leaves_a_wrong_line_and_ends_open_streams() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let token = cluster.token(&["guest"]);
    let mut stream = Stream::open_as(&gateway, &token, "component=nsm", &[]);
    let path = cluster.folder().join("sss.tokens");
    let text = fs::read_to_string(&path).unwrap();
    let admin = text.lines().next().unwrap();
    let edited = format!("\u{feff}# mine\r\n\r\n  {admin} # the boss\r\npasted {token}\r\n");
    fs::write(cluster.folder().join("edited"), edited).unwrap();
    fs::rename(cluster.folder().join("edited"), &path).unwrap();

    assert_eq!(stream.next_message(), None);
    assert_problem(
        gateway.call_as(&token, "GET /v1/locations", ""),
        401,
        "not known",
    );
    gateway.get("/v1/locations");
    assert_eq!(gateway.metric("sss_reload_failed"), 1.0);
    eventually("it names the line", || {
        gateway.log().contains("sss.tokens, line 4")
    });
    assert!(!gateway.log().contains(&token));

    // A sender must not drop its events because of the gateway's own trouble.
    fs::remove_file(&path).unwrap();
    fs::create_dir(&path).unwrap();
    eventually_equal(|| gateway.call("GET /v1/locations", "").0, 503);
    fs::remove_dir(&path).unwrap();
    assert_eq!(gateway.call("GET /v1/locations", "").0, 401);
    fs::write(&path, text).unwrap();
    assert_eq!(gateway.call_as(&token, "GET /v1/locations", "").0, 200);
    assert_eq!(gateway.metric("sss_reload_failed"), 0.0);
}

#[test]
fn a_name_has_one_line_and_the_file_keeps_the_rest_as_it_was() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let path = cluster.folder().join("sss.tokens");
    assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o640);
    let real = cluster.folder().join("real");
    fs::write(&real, fs::read_to_string(&path).unwrap() + "# no line end").unwrap();
    fs::set_permissions(&real, fs::Permissions::from_mode(0o604)).unwrap();
    fs::remove_file(&path).unwrap();
    symlink(&real, &path).unwrap();

    let tokens: Vec<String> = std::thread::scope(|scope| {
        let cluster = &cluster;
        let issue = |number| scope.spawn(move || cluster.token(&[&format!("t{number}")]));
        let issuing: Vec<_> = (0..8).map(issue).collect();
        issuing.into_iter().map(|one| one.join().unwrap()).collect()
    });
    let renewed = output(cluster.ctl().args(["token", "t0"]));
    assert!(renewed.contains("no longer works"), "{renewed}");
    let status = |token: &str| gateway.call_as(token, "GET /v1/locations", "").0;
    assert_eq!(status(renewed.lines().next().unwrap()), 200);
    assert_eq!(
        Vec::from_iter(tokens.iter().map(|token| status(token))),
        [401, 200, 200, 200, 200, 200, 200, 200]
    );
    assert_eq!(fs::read_to_string(&real).unwrap().lines().count(), 10);
    assert_eq!(real.metadata().unwrap().mode() & 0o777, 0o604);

    for name in ["", "a b", "#a", "a\nb"] {
        let refused = cluster.ctl().args(["token", name]).output().unwrap();
        assert_eq!((refused.status.code(), refused.stdout), (Some(2), vec![]));
    }
}
