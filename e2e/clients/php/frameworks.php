<?php

// Laravel and Symfony on phpredis, from Debian's packages. The arguments are two members' ports.

use Illuminate\Cache\RateLimiter;
use Illuminate\Cache\RedisStore;
use Illuminate\Cache\Repository;
use Illuminate\Redis\RedisManager;
use Symfony\Component\Cache\Adapter\RedisAdapter;
use Symfony\Component\Cache\Adapter\RedisTagAwareAdapter;
use Symfony\Component\Cache\Adapter\TagAwareAdapter;
use Symfony\Component\Lock\LockFactory;
use Symfony\Component\Lock\Store\RedisStore as LockStore;

require 'Illuminate/Cache/autoload.php';
require 'Illuminate/Redis/autoload.php';
require 'Symfony/Component/Cache/autoload.php';
require 'Symfony/Component/Lock/autoload.php';

$check = fn (bool $holds, string $what) => $holds || throw new Exception("not true: $what");
$eventually = function (callable $holds, string $what) use ($check) {
    for ($deadline = time() + 60; !$holds(); usleep(10000)) {
        $check(time() < $deadline, $what);
    }
};
$ports = array_slice($argv, 1);

[$first, $second] = array_map(function ($port) {
    $redis = new RedisManager(null, 'phpredis', ['default' => ['host' => '127.0.0.1', 'port' => $port]]);
    return new Repository(new RedisStore($redis, 'laravel'));
}, $ports);

$limiters = [new RateLimiter($first), new RateLimiter($second)];
$hits = array_map(fn ($number) => $limiters[$number % 2]->hit('login', 1000), range(0, 4));
$check($hits === [1, 2, 3, 4, 5], 'hits are counted across members');
$check($limiters[0]->tooManyAttempts('login', 5), 'the limiter limits');

$lock = $first->lock('report', 1000);
$check($lock->get() && !$second->lock('report', 1000)->get(), 'a lock has one holder');
$check($lock->release() && $second->lock('report', 1000)->get(), 'a released lock is free');

$first->tags(['people'])->put('ada', 'Lovelace', 1000);
$eventually(fn () => $first->get('tag:people:key') === $second->get('tag:people:key'), 'a tag spreads');
$eventually(fn () => $second->tags(['people'])->get('ada') === 'Lovelace', 'a tagged value spreads');
$second->tags(['people'])->flush();
$eventually(fn () => $first->tags(['people'])->get('ada') === null, 'a flush of a tag spreads');

$connections = array_map(fn ($port) => RedisAdapter::createConnection("redis://127.0.0.1:$port/1"), $ports);
// The adapter that keeps tags in sets refuses a server that might evict them.
$evicts = $connections[0]->info('memory')['maxmemory_policy'] !== 'noeviction';
[$first, $second] = array_map(fn ($redis) => $evicts
    ? new TagAwareAdapter(new RedisAdapter($redis, 'symfony'))
    : new RedisTagAwareAdapter($redis, 'symfony'), $connections);
$check($first->save($first->getItem('ada')->set('Lovelace')->tag('people')), 'a tagged item is saved');
$eventually(fn () => $second->getItem('ada')->get() === 'Lovelace', 'a tagged item spreads');
$check($first->invalidateTags(['people']), 'a tag is invalidated');
$eventually(fn () => !$second->hasItem('ada'), 'an invalidation spreads');

[$first, $second] = array_map(fn ($redis) => new LockFactory(new LockStore($redis)), $connections);
[$mine, $theirs] = [$first->createLock('job'), $second->createLock('job')];
$check($mine->acquire() && !$theirs->acquire(), 'a Symfony lock has one holder');
$mine->refresh();
$mine->release();
$check($theirs->acquire(), 'a released Symfony lock is free');
