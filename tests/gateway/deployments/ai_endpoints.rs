use crate::support::*;

#[test]
fn all_costly_calls_share_one_in_ten_seconds() {
    on_both_stores(|redis| {
        let site = Site::example("ai-endpoints").on(redis);
        let gateway = site.start();
        let (first, regenerate) = (gateway.post("/api/v1/ai/convert").send(), gateway.post("/api/v1/ai/regenerate"));
        assert_eq!(
            (first.standing(), first.number("X-RateLimit-Reset")),
            ((200, 1, 0), site.clock.now().div_ceil(SECOND) + 10)
        );
        let error = json!({"code": "RATE_LIMIT_EXCEEDED", "message": "リクエストが多すぎます。10秒後にもう一度お試しください。", "status_code": 429, "retry_after": 10});
        assert_eq!(regenerate.send().json(), json!({"success": false, "data": null, "error": error}));
        for step in 1..=11 {
            site.advance(900);
            assert_eq!(regenerate.send().number("Retry-After"), (10_000 - 900 * step as u64).div_ceil(SECOND));
        }
        site.advance(200);
        assert_eq!(regenerate.admitted(100), 1);

        for free in ["/health", "/api/v1/notes"] {
            assert_eq!(
                (gateway.get(free).admitted(20), gateway.get(free).send().field("X-RateLimit-Limit")),
                (20, None)
            );
        }
        assert_eq!(gateway.get("/health").send().json(), json!({"status": "healthy"}));
    });
}

#[test]
fn a_chain_of_private_proxies_counts_as_its_first_address() {
    on_both_stores(|redis| {
        let site = Site::example("ai-endpoints").on(redis);
        let gateway = site.start();
        let from = |chain| gateway.post("/api/v1/ai/convert").forwarded_for(chain).status();
        assert_eq!(["192.168.1.100, 10.0.0.1, 172.16.0.1", "192.168.1.100", "10.0.0.1"].map(from), [200, 429, 200]);
        assert_eq!(["", "invalid-ip", "::1"].map(from), [200, 429, 200]);
    });
}
