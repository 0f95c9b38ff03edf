use crate::support::*;

fn balanced(urls: &[String]) -> Site {
    Site::new(&format!("upstream = {urls:?}"))
}

#[test]
fn upstreams_take_turns_unless_one_is_busier() {
    let backends = [(); 3].map(|()| Backend::start());
    let site = balanced(&backends.each_ref().map(Backend::url));
    let gateway = site.start();
    let seen = || backends.each_ref().map(|backend| backend.seen().len());
    assert_eq!((gateway.get("/").admitted(9), seen()), (9, [3, 3, 3]));
    let _held = gateway.get("/").with("X-Hold", 1).begin();
    eventually(|| seen() == [4, 3, 3]);
    assert_eq!((gateway.get("/").admitted(10), seen()), (10, [4, 8, 8]));
}

#[test]
fn an_unreachable_upstream_is_left_out_shown_and_tried_again() {
    on_both_stores(|redis| {
        let (port, well) = (free_port(), Backend::start());
        let down = format!("http://127.0.0.1:{port}");
        let site = balanced(&[down.clone(), well.url()]).policies("limit\n100/hour\n").on(redis);
        let site = site.with_admin().set("admin.open_metrics", true);
        let gateway = site.start();
        let (admin, order) = (site.log_in(&gateway, "viewer"), gateway.post("/").body("text/plain", "item=7"));
        let health = || {
            let stats = admin.get("/admin/stats");
            stats["upstreams"].as_array().unwrap().iter().find(|one| one["upstream"] == down).unwrap().clone()
        };
        assert_eq!([order.send().standing(), order.send().standing()], [(200, 100, 99), (200, 100, 98)]);
        assert_eq!(well.seen().iter().map(Message::text).collect::<Vec<_>>(), ["item=7"; 2]);
        assert!(health()["healthy"] == false && health()["error"].as_str().unwrap().contains("refused"));
        let metrics = gateway.admin("GET", "/metrics").send().text();
        assert!(metrics.contains(&format!("gateway_upstream_up{{upstream=\"{down}\"}} 0")), "{metrics}");

        let back = Backend::on_port(port);
        assert_eq!((order.admitted(4), back.seen().len()), (4, 0));
        site.advance(10 * SECOND);
        assert_eq!((order.admitted(4), back.seen().len(), &health()["healthy"]), (4, 2, &json!(true)));
    });
}

#[test]
fn when_all_are_down_the_first_that_returns_is_used_at_once() {
    let ports = [free_port(), free_port()];
    let site = balanced(&ports.map(|port| format!("http://127.0.0.1:{port}")));
    let gateway = site.start();
    assert_eq!(gateway.get("/").status(), 502);
    let _back = Backend::on_port(ports[1]);
    assert_eq!(gateway.get("/").status(), 200);
}

#[test]
fn a_post_that_an_upstream_may_have_acted_on_goes_to_no_other() {
    let (crashing, well) = (Backend::scripted(Connection::message), Backend::start());
    let site = balanced(&[crashing.url(), well.url()]);
    assert_eq!((site.start().post("/").status(), well.seen().len()), (502, 0));
    assert_eq!((site.start().get("/").status(), well.seen().len()), (200, 1));
}
