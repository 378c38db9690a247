//! Spans at a real OTLP receiver.

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::Result;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::otlp::Receiver;
use covey_e2e::port::Port;
use covey_e2e::program::Signal;
use covey_e2e::wait::until;

const TRACE: [u8; 16] = [0xab; 16];
const TRACEPARENT: &str = "00-abababababababababababababababab-0101010101010101-01";

fn export_to(member: &mut Member, endpoint: &str) {
    member.env("OTEL_EXPORTER_OTLP_ENDPOINT", endpoint).env("OTEL_BSP_SCHEDULE_DELAY", 50);
}

#[tokio::test]
async fn bootstrap_replication_and_anti_entropy_each_have_a_span() -> Result<()> {
    let receiver = Receiver::bind(([127, 0, 0, 1], 0).into()).await?;
    let [mut a, mut b] = group::plan(&["--anti-entropy-interval=200ms"])?;
    export_to(&mut a, &receiver.endpoint());
    // For gRPC the scheme may be left out.
    export_to(b.env("OTEL_EXPORTER_OTLP_INSECURE", true), &receiver.address().to_string());
    a.seeds(&[]).start().await?;
    a.fill("key/", 10, 10).await?;
    b.start().await?;
    for (name, attributes) in [
        ("covey.bootstrap", ["node", "peer", "total", "bytes"]),
        ("covey.replication", ["node", "peer", "entries", "bytes"]),
        ("covey.anti_entropy", ["node", "peer", "divergent_buckets", "repaired"]),
    ] {
        until(name, || async {
            a.put("k", "v").await?;
            let mut named = receiver.spans().into_iter().filter(|span| span.name == name);
            Ok(named.any(|span| attributes.iter().all(|attribute| span.attributes.contains_key(*attribute))))
        })
        .await?;
    }
    let from_b = || receiver.spans().iter().any(|span| span.resource["service.instance.id"] == "b");
    until("a span from b", || async { Ok(from_b()) }).await?;
    assert_eq!(receiver.wait_for("covey.bootstrap").await?.resource["service.name"], "covey");
    Ok(())
}

#[tokio::test]
async fn the_leader_fills_a_core_member_unless_it_is_out_of_reach_and_the_span_says_which() -> Result<()> {
    let receiver = Receiver::bind(([127, 0, 0, 1], 0).into()).await?;
    let mut members = group::plan(&["--replication-timeout=10m"])?;
    members.iter_mut().for_each(|member| export_to(member, &receiver.endpoint()));
    let [mut a, mut b, mut c] = members;
    a.seeds(&[]).start().await?;
    b.start().await?;
    let fills = || {
        let all = receiver.spans().into_iter().filter(|span| span.name == "covey.bootstrap");
        let of_c = all.filter(|span| span.attributes["peer"] == "c" && span.attributes.contains_key("total"));
        Vec::from_iter(of_c.map(|span| format!("{} {}", span.attributes["node"], span.attributes["reason"])))
    };
    // It must learn of the leader from the member that it reaches first.
    c.seeds(&[b.peer_address()]).start().await?;
    until("the first span", || async { Ok(!fills().is_empty()) }).await?;
    c.stop().await?;
    assert!(fills().iter().all(|fill| fill == "a leader"), "{:?}", fills());
    a.signal(Signal::STOP)?;
    c.start().await?;
    until("the second span", || async { Ok(fills().contains(&"b leader_out_of_reach".into())) }).await
}

#[tokio::test]
async fn a_traced_write_is_followed_to_every_member() -> Result<()> {
    let receiver = Receiver::bind_http(([127, 0, 0, 1], 0).into()).await?;
    let mut members = group::plan::<3>(&[])?;
    for member in &mut members {
        export_to(member.env("OTEL_EXPORTER_OTLP_PROTOCOL", "http/protobuf"), &receiver.endpoint());
    }
    group::launch(members.each_mut()).await?;
    let traced =
        members[0].with("traceparent", TRACEPARENT).with("tracestate", "a=1 2").with("tracestate", "b=3");
    traced.put("private-key", "v").await?;

    let trace = || receiver.spans().into_iter().filter(|span| span.trace_id == TRACE);
    until("spans of the trace from all three members", || async {
        let mut seen = BTreeSet::new();
        for span in trace().filter(|span| trace().any(|parent| parent.span_id == span.parent_span_id)) {
            seen.insert(span.resource["service.instance.id"].clone());
        }
        Ok(seen.len() == 3)
    })
    .await?;
    let request = receiver.wait_for("covey.request").await?;
    assert_eq!(
        (&request.parent_span_id[..], &*request.attributes["http.response.status_code"]),
        (&[1; 8][..], "204")
    );
    assert!(trace().all(|span| span.trace_state == "a=1 2,b=3"), "{:?}", receiver.spans());
    assert!(!format!("{:?}", receiver.spans()).contains("private-key"));
    Ok(())
}

#[tokio::test]
async fn a_traced_atomic_write_is_followed_to_the_decider_and_from_there_to_every_member() -> Result<()> {
    let receiver = Receiver::bind(([127, 0, 0, 1], 0).into()).await?;
    let mut members = group::plan::<3>(&["--ack-timeout=1m"])?;
    members.iter_mut().for_each(|member| export_to(member, &receiver.endpoint()));
    group::launch(members.each_mut()).await?;
    let decider = group::decider(&members.each_ref()).await?;
    let (asked, third) = (&members[(decider + 1) % 3], &members[(decider + 2) % 3]);
    asked.with("traceparent", TRACEPARENT).send("POST", "/v1/incr/n", "").await?.expect(200)?;

    let (request, decision) =
        (receiver.wait_for("covey.request").await?, receiver.wait_for("covey.decision").await?);
    assert_eq!((&decision.trace_id[..], &decision.parent_span_id), (&TRACE[..], &request.span_id));
    assert_eq!(decision.resource["service.instance.id"], members[decider].name);
    until("the other members to receive the write in that trace", || async {
        let spans = receiver.spans();
        let sent: Vec<_> = spans.iter().filter(|span| span.parent_span_id == decision.span_id).collect();
        let received =
            spans.iter().filter(|span| sent.iter().any(|sent| sent.span_id == span.parent_span_id));
        let receivers: BTreeSet<_> = received.map(|span| &span.resource["service.instance.id"]).collect();
        Ok(receivers == [&asked.name, &third.name].into())
    })
    .await
}

#[tokio::test]
async fn traced_writes_that_share_a_batch_are_each_followed() -> Result<()> {
    let receiver = Receiver::bind(([127, 0, 0, 1], 0).into()).await?;
    let mut members = group::plan::<2>(&["--replication-interval=1h", "--anti-entropy-interval=0"])?;
    members.iter_mut().for_each(|member| export_to(member, &receiver.endpoint()));
    group::launch(members.each_mut()).await?;
    let [a, _] = &members;
    a.put("starts-the-interval?ack=all", "v").await?;
    for trace in ["01", "02"] {
        a.with("traceparent", &TRACEPARENT.replace("ab", trace)).put(trace, "v").await?;
    }
    a.put("sends-the-batch?ack=all", "v").await?;
    let arrived = |trace| {
        receiver
            .spans()
            .iter()
            .any(|span| span.trace_id == [trace; 16] && span.resource["service.instance.id"] == "b")
    };
    until("both traces to reach the peer", || async { Ok(arrived(1) && arrived(2)) }).await
}

#[tokio::test]
async fn a_busy_member_makes_few_spans_but_one_for_refused_entries() -> Result<()> {
    let (receiver, start) = (Receiver::bind(([127, 0, 0, 1], 0).into()).await?, Instant::now());
    let [mut a, mut b] = group::plan(&["--when-full=reject"])?;
    export_to(b.set("max-memory", "8Mi"), &receiver.endpoint());
    group::launch([&mut a, &mut b]).await?;
    for _ in 0..300 {
        b.with("traceparent", &TRACEPARENT.replace("01-01", "01-00")).put("k?ack=all", "v").await?;
    }
    a.fill("large/", 40, 500_000).await?;
    let refused = || {
        receiver
            .spans()
            .iter()
            .any(|span| span.attributes.get("error.type").is_some_and(|kind| kind == "memory"))
    };
    until("a span for the refused entries", || async { Ok(refused()) }).await?;

    let spans = receiver.spans();
    let sent = spans
        .iter()
        .filter(|span| span.name == "covey.replication" && !span.attributes.contains_key("error"));
    assert!(sent.count() as u64 <= 2 * (start.elapsed().as_secs() + 2));
    assert!(spans.iter().all(|span| span.trace_id != TRACE), "an unsampled request was traced");
    Ok(())
}

#[tokio::test]
async fn a_dead_collector_costs_no_request_and_one_warning() -> Result<()> {
    let (nobody, mut member) = (Port::reserve()?, Member::new("traced")?);
    export_to(member.env("OTEL_METRICS_EXPORTER", "none"), &format!("http://{}", nobody.address()));
    member.start().await?;
    let traced = member.with("traceparent", TRACEPARENT);
    for _ in 0..500 {
        traced.put("k", "v").await?;
    }
    member.logs("dropping spans").await?;
    member.stop().await?;
    assert_eq!(member.log().lines().filter(|line| !line.contains("INFO")).count(), 1, "{}", member.log());
    Ok(())
}
