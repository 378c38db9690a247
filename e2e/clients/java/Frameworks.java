import static java.util.concurrent.TimeUnit.SECONDS;

import java.time.Duration;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.function.BooleanSupplier;
import org.redisson.Redisson;
import org.redisson.api.RateType;
import org.redisson.api.RedissonClient;
import org.redisson.config.Config;
import org.springframework.data.redis.connection.lettuce.LettuceConnectionFactory;
import org.springframework.data.redis.core.RedisTemplate;
import org.springframework.data.redis.listener.ChannelTopic;
import org.springframework.data.redis.listener.RedisMessageListenerContainer;
import org.springframework.data.redis.serializer.RedisSerializer;
import org.springframework.session.FindByIndexNameSessionRepository;
import org.springframework.session.Session;
import org.springframework.session.SessionRepository;
import org.springframework.session.data.redis.RedisIndexedSessionRepository;
import org.springframework.session.data.redis.RedisSessionRepository;
import org.springframework.session.data.redis.config.ConfigureNotifyKeyspaceEventsAction;
import org.springframework.session.events.SessionDeletedEvent;

/** Redisson, and Spring Session on Lettuce. The arguments are two members' ports. */
public final class Frameworks {
  private static final String USER = FindByIndexNameSessionRepository.PRINCIPAL_NAME_INDEX_NAME;

  private Frameworks() {}

  /** Exits by itself, since the libraries' threads would keep the process. */
  public static void main(String[] ports) {
    try {
      checkRedisson(redisson(ports[0]), redisson(ports[1]));
      checkSpringSession(template(ports[0]), template(ports[1]));
    } catch (Exception failure) {
      failure.printStackTrace();
      System.exit(1);
    }
    System.exit(0);
  }

  private static void check(boolean holds, String what) {
    if (!holds) {
      throw new IllegalStateException("not true: " + what);
    }
  }

  private static void eventually(BooleanSupplier holds, String what) throws InterruptedException {
    for (long began = System.nanoTime(); !holds.getAsBoolean(); Thread.sleep(10)) {
      check(System.nanoTime() - began < SECONDS.toNanos(60), what);
    }
  }

  private static RedissonClient redisson(String port) {
    var config = new Config();
    config.useSingleServer().setAddress("redis://127.0.0.1:" + port);
    return Redisson.create(config);
  }

  private static void checkRedisson(RedissonClient first, RedissonClient second) throws Exception {
    first.getLock("job").lock(1000, SECONDS);
    check(!second.getLock("job").tryLock(), "a lock has one holder");
    var waiter = second.getLock("job").lockAsync();
    first.getLock("job").unlock();
    waiter.get(60, SECONDS);

    first.getMap("people").put("ada", "Lovelace");
    eventually(() -> "Lovelace".equals(second.getMap("people").get("ada")), "a map spreads");
    first.getMapCache("pages").put("home", "hello", 1000, SECONDS);
    check("hello".equals(second.getMapCache("pages").get("home")), "a map cache is shared");

    first.getRateLimiter("api").trySetRate(RateType.OVERALL, 3, Duration.ofHours(1));
    check(second.getRateLimiter("api").tryAcquire(3), "a limiter grants");
    check(!first.getRateLimiter("api").tryAcquire(), "a limiter limits");

    var heard = new CompletableFuture<String>();
    second.getTopic("news").addListener(String.class, (channel, text) -> heard.complete(text));
    first.getTopic("news").publish("rain");
    check("rain".equals(heard.get(60, SECONDS)), "a message arrives");
  }

  private static RedisTemplate<String, Object> template(String port) {
    var factory = new LettuceConnectionFactory("127.0.0.1", Integer.parseInt(port));
    factory.start();
    var template = new RedisTemplate<String, Object>();
    template.setConnectionFactory(factory);
    template.setKeySerializer(RedisSerializer.string());
    template.setHashKeySerializer(RedisSerializer.string());
    template.afterPropertiesSet();
    return template;
  }

  /** Logs a user in, which gives the session a new id. */
  private static <S extends Session> String logIn(SessionRepository<S> sessions) {
    S session = sessions.createSession();
    sessions.save(session);
    session.setAttribute(USER, "ada");
    session.changeSessionId();
    sessions.save(session);
    return session.getId();
  }

  private static void checkSpringSession(
      RedisTemplate<String, Object> first, RedisTemplate<String, Object> second) throws Exception {
    String plain = logIn(new RedisSessionRepository(first));
    SessionRepository<? extends Session> reader = new RedisSessionRepository(second);
    eventually(() -> reader.findById(plain) != null, "a session spreads");

    var writer = new RedisIndexedSessionRepository(first);
    var indexed = new RedisIndexedSessionRepository(second);
    var events = new LinkedBlockingQueue<Object>();
    indexed.setApplicationEventPublisher(events::add);
    new ConfigureNotifyKeyspaceEventsAction().configure(second.getConnectionFactory().getConnection());
    var listeners = new RedisMessageListenerContainer();
    listeners.setConnectionFactory(second.getConnectionFactory());
    listeners.addMessageListener(indexed, new ChannelTopic(indexed.getSessionDeletedChannel()));
    listeners.afterPropertiesSet();
    listeners.start();

    String id = logIn(writer);
    eventually(() -> indexed.findByPrincipalName("ada").containsKey(id), "the index finds it");
    writer.deleteById(id);
    eventually(
        () -> events.poll() instanceof SessionDeletedEvent event && event.getSessionId().equals(id),
        "its end is announced");
  }
}
