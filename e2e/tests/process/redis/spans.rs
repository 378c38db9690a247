//! Commands at a real OTLP receiver.

use anyhow::Result;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::otlp::{Receiver, Span};
use covey_e2e::wait::until;

use super::Server;

fn exporting(mut member: Member, receiver: &Receiver) -> Result<Server> {
    member.env("OTEL_EXPORTER_OTLP_ENDPOINT", receiver.endpoint()).env("OTEL_BSP_SCHEDULE_DELAY", 50);
    Server::of(member)
}

fn commands(receiver: &Receiver) -> Vec<Span> {
    receiver.spans().into_iter().filter(|span| span.name == "covey.command").collect()
}

#[tokio::test]
async fn a_sampled_command_has_a_span_that_leads_to_the_other_members_and_holds_no_key() -> Result<()> {
    let receiver = Receiver::bind(([127, 0, 0, 1], 0).into()).await?;
    let [mut a, mut b] = group::plan(&["--ack-timeout=1m"])?;
    a.env("OTEL_TRACES_SAMPLER", "parentbased_always_on");
    b.env("OTEL_TRACES_SAMPLER", "parentbased_always_on");
    let (mut a, mut b) = (exporting(a, &receiver)?, exporting(b, &receiver)?);
    group::launch([&mut a.member, &mut b.member]).await?;
    let mut client = a.connect().await?;
    client.pipeline(&["SET private x", "GET private", "GET private"]).await?;
    client.ask("INCR private").await?;
    client.ask("private").await?;
    client.ask("PING").await?;

    until("three spans", || async { Ok(commands(&receiver).len() >= 3) }).await?;
    let spans = commands(&receiver);
    let told = spans.iter().map(|span| {
        ["db.operation.name", "db.operation.batch.size", "db.response.status_code"]
            .map(|name| span.attributes.get(name).map_or("", String::as_str))
    });
    assert_eq!(Vec::from_iter(told), [["set", "3", ""], ["incr", "", "ERR"], ["ping", "", ""]]);
    until("the write on the other member, and the decision, in those traces", || async {
        let all = receiver.spans();
        let trace = |command: usize| {
            Vec::from_iter(all.iter().filter(|span| span.trace_id == spans[command].trace_id))
        };
        Ok(trace(0).iter().any(|span| span.resource["service.instance.id"] == "b")
            && trace(1).iter().any(|span| span.name == "covey.decision"))
    })
    .await?;
    assert!(!format!("{:?}", receiver.spans()).contains("private"));
    Ok(())
}

#[tokio::test]
async fn without_a_sampler_only_a_few_commands_get_a_span() -> Result<()> {
    let receiver = Receiver::bind(([127, 0, 0, 1], 0).into()).await?;
    let mut server = exporting(Member::new("alone")?, &receiver)?;
    server.member.start().await?;
    let (mut client, began) = (server.connect().await?, std::time::Instant::now());
    for _ in 0..500 {
        client.ask("GET k").await?;
    }
    let allowed = 3 + 2 * began.elapsed().as_secs() as usize;
    drop(client);
    server.member.stop().await?;
    assert!((1..=allowed).contains(&commands(&receiver).len()), "{:?}", commands(&receiver));
    Ok(())
}
