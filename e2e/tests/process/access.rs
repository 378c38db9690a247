//! Who is let in at the HTTP API.

use anyhow::Result;
use covey_e2e::member::Member;
use covey_e2e::wait::until;

#[tokio::test]
async fn every_route_needs_the_token_and_a_new_one_works_without_a_restart() -> Result<()> {
    let mut member = Member::new("guarded")?;
    member.set_file("token-file", "\u{feff}first\r\n")?.start().await?;
    let [first, second] = ["Bearer first", "bearer second"].map(|token| member.with("authorization", token));
    first.put("k", "v").await?;
    for stranger in [&*member, &second, &member.with("authorization", "Bearer firs")] {
        for (method, path) in
            [("GET", "/v1/kv/k"), ("DELETE", "/v1/kv/k"), ("GET", "/v1/export"), ("GET", "/v1/cluster")]
        {
            let reply =
                stranger.send(method, path, "").await?.expect_problem(401, "Authorization: Bearer")?;
            assert_eq!(reply.header("www-authenticate"), Some("Bearer"));
        }
    }

    member.set_file("token-file", "first\nsecond\n")?;
    second.sees("k", Some("v")).await?;
    first.put("k", "both work").await?;
    member.set_file("token-file", "second")?;
    until("the old token to lapse", || async { Ok(first.send("GET", "/v1/kv/k", "").await?.status == 401) })
        .await?;

    member.set_file("token-file", "")?.logs("keeping the previous token file").await?;
    member.with("authorization", "Bearer ").send("GET", "/v1/kv/k", "").await?.expect(401)?;
    second.put("k", "still works").await?;
    assert!(!member.log().contains("second"));
    Ok(())
}

#[tokio::test]
async fn trusted_loopback_needs_no_token() -> Result<()> {
    let mut member = Member::new("guarded")?;
    member.set_file("token-file", "secret")?.flags(&["--trust-loopback"]).start().await?;
    member.put("k", "v").await?;
    member.with("host", "page.example").send("GET", "/v1/kv/k", "").await?.expect(403)?;
    let named = member.with("host", "cache.shop.svc").with("authorization", "Bearer secret");
    assert_eq!(named.get("k").await?.as_deref(), Some("v"));
    Ok(())
}

#[tokio::test]
async fn a_request_from_a_foreign_web_page_is_refused() -> Result<()> {
    let member = Member::alone(&[]).await?;
    for (header, value, detail) in [
        ("origin", "https://page.example", "Origin"),
        ("origin", "null", "Origin"),
        ("sec-fetch-site", "cross-site", "Sec-Fetch-Site"),
        ("host", "page.example:7070", "Host"),
    ] {
        for (method, path) in [("PUT", "/v1/kv/k"), ("POST", "/v1/admin/leave")] {
            member.with(header, value).send(method, path, "").await?.expect_problem(403, detail)?;
        }
    }
    assert_eq!(member.get("k").await?, None);
    for (header, value) in
        [("origin", &*member.url()), ("sec-fetch-site", "none"), ("host", "localhost:7070")]
    {
        member.with(header, value).put("k", "v").await?;
    }
    Ok(())
}
