"""The proxies that the gateway is compared with, each set up to limit by X-API-Key and do nothing else."""

import json
import time

from rig import PROXY_CORE, ROOT, Rig, Server, free_port

ENVOY = str(ROOT / "target/tools/envoy/envoy/_bin/envoy")
TRAEFIK = str(ROOT / "target/tools/traefik/bin/traefik")
FORWARD = 'proxy_pass http://backend; proxy_http_version 1.1; proxy_set_header Connection "";'

SORTED_SET_SCRIPT = """
local now, limit = tonumber(ARGV[1]), tonumber(ARGV[2])
redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, now - 60000)
if redis.call('ZCARD', KEYS[1]) >= limit then return 0 end
redis.call('ZADD', KEYS[1], now, ARGV[3])
redis.call('PEXPIRE', KEYS[1], 60000)
return 1
"""


def pool(backend: Server) -> str:
    return (
        f"upstream backend {{ server 127.0.0.1:{backend.port};"
        " keepalive 256; keepalive_requests 1000000000; keepalive_timeout 1h; }"
    )


def nginx(rig: Rig, backend: Server, per_minute: int, tls: str = "") -> Server:
    zone = f"limit_req_zone $http_x_api_key zone=keys:32m rate={per_minute}r/m; limit_req_status 429;"
    location = f"location / {{ limit_req zone=keys burst={per_minute} nodelay; {FORWARD} }}"
    return rig.nginx(pool(backend) + zone, tls + location, PROXY_CORE, listen="ssl http2" if tls else "")


def haproxy(rig: Rig, backend: Server, per_minute: int) -> Server:
    config, port = rig.new_folder() / "haproxy.cfg", free_port()
    config.write_text(f"""
global
    nbthread 1
    maxconn 4096
defaults
    mode http
    timeout connect 5s
    timeout client 1h
    timeout server 1h
frontend front
    bind 127.0.0.1:{port}
    stick-table type string len 32 size 100k expire 60s store http_req_rate(60s)
    http-request track-sc0 req.hdr(x-api-key)
    http-request deny deny_status 429 if {{ sc_http_req_rate(0) gt {per_minute} }}
    default_backend back
backend back
    http-reuse always
    server one 127.0.0.1:{backend.port}
""")
    return rig.start(["/usr/sbin/haproxy", "-db", "-f", str(config)], port, PROXY_CORE)


def nginx_lua(rig: Rig, backend: Server, per_minute: int, redis: Server) -> Server:
    modules = "".join(f"load_module /usr/lib/nginx/modules/{name}_module.so;" for name in ("ndk_http", "ngx_http_lua"))
    setup = f"""init_by_lua_block {{
        limiter = {{ redis = require "nginx.redis", script = [[{SORTED_SET_SCRIPT}]], serial = 0 }}
    }}"""
    location = f"""location / {{
        access_by_lua_block {{
            local redis = limiter.redis:new()
            assert(redis:connect("127.0.0.1", {redis.port}))
            limiter.sha = limiter.sha or assert(redis:script("LOAD", limiter.script))
            limiter.serial = limiter.serial + 1
            local key = "lua:{per_minute}:" .. ngx.var.http_x_api_key
            local fits = assert(redis:evalsha(limiter.sha, 1, key, ngx.now() * 1000, {per_minute}, limiter.serial))
            redis:set_keepalive(3600000, 256)
            if fits == 0 then return ngx.exit(429) end
        }}
        {FORWARD}
    }}"""
    return rig.nginx(pool(backend) + setup, location, PROXY_CORE, top=modules)


def envoy(rig: Rig, backend: Server, per_minute: int) -> Server:
    """The local rate limit filter, where a descriptor with no value gives each key a bucket."""
    config, port = rig.new_folder() / "envoy.json", free_port()
    kind = "type.googleapis.com/envoy.extensions.filters."
    always = {"default_value": {"numerator": 100}}
    bucket = {"max_tokens": per_minute, "tokens_per_fill": per_minute, "fill_interval": "60s"}
    limiter = {
        "@type": kind + "http.local_ratelimit.v3.LocalRateLimit",
        "stat_prefix": "keys",
        "filter_enabled": always,
        "filter_enforced": always,
        "token_bucket": bucket,
        "always_consume_default_token_bucket": False,
        "max_dynamic_descriptors": 100_000,
        "descriptors": [{"entries": [{"key": "key"}], "token_bucket": bucket}],
    }
    by_key = {"actions": [{"request_headers": {"header_name": "x-api-key", "descriptor_key": "key"}}]}
    route = {"match": {"prefix": "/"}, "route": {"cluster": "backend", "rate_limits": [by_key]}}
    manager = {
        "@type": kind + "network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "front",
        "generate_request_id": False,
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        "http_filters": [
            {"name": "limit", "typed_config": limiter},
            {"name": "router", "typed_config": {"@type": kind + "http.router.v3.Router"}},
        ],
    }
    own, far = (
        {"address": {"socket_address": {"address": "127.0.0.1", "port_value": n}}} for n in (port, backend.port)
    )
    listener = {**own, "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]}
    members = {"cluster_name": "backend", "endpoints": [{"lb_endpoints": [{"endpoint": far}]}]}
    resources = {"listeners": [listener], "clusters": [{"name": "backend", "load_assignment": members}]}
    config.write_text(json.dumps({"static_resources": resources}))
    command = [ENVOY, "-c", str(config), "--concurrency", "1", "--disable-hot-restart"]
    return rig.start(command, port, PROXY_CORE, ready="starting workers")


def traefik(rig: Rig, backend: Server, per_minute: int) -> Server:
    config, port = rig.new_folder() / "routes.toml", free_port()
    config.write_text(f"""
[http.routers.all]
rule = "PathPrefix(`/`)"
service = "backend"
middlewares = ["limit"]
[http.middlewares.limit.rateLimit]
average = {per_minute}
burst = {per_minute}
period = "1m"
sourceCriterion.requestHeaderName = "X-API-Key"
[[http.services.backend.loadBalancer.servers]]
url = "http://127.0.0.1:{backend.port}"
""")
    options = [f"--entrypoints.web.address=127.0.0.1:{port}", f"--providers.file.filename={config}", "--log.level=INFO"]
    offline = ["--global.checknewversion=false", "--global.sendanonymoususage=false"]
    server = rig.start([TRAEFIK, *options, *offline], port, PROXY_CORE, ready="file.Provider")
    # It listens before it has its routes.
    time.sleep(1)
    return server
