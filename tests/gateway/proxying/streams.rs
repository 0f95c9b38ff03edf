//! HTTP/2 peers that do what curl and nginx will not.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use h2::client::{Builder, ResponseFuture, SendRequest};
use h2::{Reason, RecvStream};
use http::{HeaderMap, Request, Response};
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

const LARGE: usize = 8 << 20;

/// Sends back each request's body and trailers. It turns down `/once` the first time, and answers `/large` with zeros.
async fn mirror() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, has_refused) = (format!("http://{}", listener.local_addr().unwrap()), Arc::new(AtomicBool::new(false)));
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let has_refused = Arc::clone(&has_refused);
            tokio::spawn(async move {
                let mut connection = h2::server::handshake(socket).await.unwrap();
                while let Some(Ok((request, respond))) = connection.accept().await {
                    let refuses = request.uri().path() == "/once" && !has_refused.swap(true, SeqCst);
                    tokio::spawn(answer(request, respond, refuses));
                }
            });
        }
    });
    url
}

async fn answer(request: Request<RecvStream>, mut respond: h2::server::SendResponse<Bytes>, refuses: bool) {
    let is_large = request.uri().path() == "/large";
    let (body, trailers) = read(request.into_body()).await;
    if refuses {
        return respond.send_reset(Reason::REFUSED_STREAM);
    }
    let body = if is_large { vec![0; LARGE] } else { body };
    let head = Response::builder().header("content-length", body.len()).body(()).unwrap();
    let mut stream = respond.send_response(head, false).unwrap();
    stream.send_data(body.into(), trailers.is_none()).unwrap();
    trailers.into_iter().for_each(|trailers| stream.send_trailers(trailers).unwrap());
}

async fn read(mut stream: RecvStream) -> (Vec<u8>, Option<HeaderMap>) {
    let mut body = Vec::new();
    while let Some(data) = stream.data().await.transpose().unwrap() {
        stream.flow_control().release_capacity(data.len()).unwrap();
        body.extend(data);
    }
    (body, stream.trailers().await.unwrap())
}

async fn connect(address: SocketAddr) -> SendRequest<Bytes> {
    let (sender, connection) = Builder::new().handshake(TcpStream::connect(address).await.unwrap()).await.unwrap();
    tokio::spawn(connection);
    sender
}

/// Each of `frames` goes in a frame of its own.
fn post(sender: &mut SendRequest<Bytes>, path: &str, frames: &[&str], trailers: Option<HeaderMap>) -> ResponseFuture {
    let request = Request::post(format!("http://a{path}")).header("content-length", frames.concat().len());
    let (reply, mut stream) = sender.send_request(request.body(()).unwrap(), false).unwrap();
    frames.iter().for_each(|frame| stream.send_data(frame.to_string().into(), false).unwrap());
    match trailers {
        Some(trailers) => stream.send_trailers(trailers).unwrap(),
        None => stream.send_data(Bytes::new(), true).unwrap(),
    }
    reply
}

async fn whole(reply: ResponseFuture) -> (Vec<u8>, Option<HeaderMap>) {
    let reading = async { read(reply.await.unwrap().into_body()).await };
    tokio::time::timeout(Duration::from_secs(30), reading).await.unwrap()
}

async fn before_mirror(settings: &str) -> Site {
    Site::new(settings).set("upstream", mirror().await).set("proxy.upstream_protocol", "http2").set("workers", 1)
}

#[tokio::test]
async fn a_post_that_was_turned_down_unprocessed_is_sent_again_with_its_body() {
    let site = before_mirror("").await;
    let gateway = site.start();
    let reply = post(&mut connect(gateway.address).await, "/once", &["item=", "7"], None);
    assert_eq!(whole(reply).await.0, b"item=7");
}

#[tokio::test]
async fn trailers_follow_an_empty_body_too() {
    let site = before_mirror("").await;
    let gateway = site.start();
    let (mut sender, mut trailers) = (connect(gateway.address).await, HeaderMap::new());
    trailers.insert("x-checksum", 7.into());
    for frames in [&["data"][..], &[]] {
        let reply = whole(post(&mut sender, "/", frames, Some(trailers.clone()))).await;
        assert_eq!(reply, (frames.concat().into_bytes(), Some(trailers.clone())));
    }
}

#[tokio::test]
async fn a_client_that_takes_nothing_holds_up_no_other() {
    let site = before_mirror("").await;
    let gateway = site.start();
    let (mut idler, mut stalled) = (connect(gateway.address).await, Vec::new());
    for _ in 0..8 {
        stalled.push(post(&mut idler, "/large", &[], None).await.unwrap());
    }
    assert_eq!(whole(post(&mut connect(gateway.address).await, "/large", &[], None)).await.0.len(), LARGE);
}

#[tokio::test]
async fn a_client_that_grants_no_window_loses_its_place() {
    let site = before_mirror("proxy.body_timeout = \"200ms\"").await.policies("limit,algorithm\n1,concurrency\n");
    let gateway = site.start();
    let stalled = post(&mut connect(gateway.address).await, "/large", &[], None).await.unwrap();
    assert_eq!(stalled.status(), 200);
    let call = gateway.get("/");
    tokio::task::spawn_blocking(move || eventually(|| call.status() == 200)).await.unwrap();
}

#[tokio::test]
async fn an_upload_in_tiny_frames_arrives_whole_and_cuts_no_other_stream() {
    let backend = Backend::start();
    let site = Site::new("").before(&backend);
    let gateway = site.start();
    let mut sender = connect(gateway.address).await;
    let held = Request::get("http://a/").header("x-hold", 1).body(()).unwrap();
    let (bystander, _) = sender.send_request(held, true).unwrap();
    assert_eq!(whole(post(&mut sender, "/", &["x"; 20_000], None)).await.0, b"ok");
    backend.release();
    assert_eq!(whole(bystander).await.0, b"ok");
    assert_eq!(backend.seen().iter().map(|seen| seen.body.len()).max(), Some(20_000));
}
