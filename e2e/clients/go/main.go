// Command client uses go-redis in both protocols. Its arguments are two members' ports.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"reflect"
	"time"

	"github.com/redis/go-redis/v9"
)

func expect[T any](command interface{ Result() (T, error) }, want T) {
	if got, err := command.Result(); err != nil || !reflect.DeepEqual(got, want) {
		log.Panicf("got %v (error %v), not %v", got, err, want)
	}
}

func connect(port string, protocol int) *redis.Client {
	return redis.NewClient(&redis.Options{
		Addr: "127.0.0.1:" + port, Protocol: protocol, DB: protocol, ClientName: "shop", ReadTimeout: time.Minute,
	})
}

func check(ctx context.Context, writer, reader *redis.Client) {
	expect(writer.Set(ctx, "greeting", "hello", time.Hour), "OK")
	expect(writer.SetNX(ctx, "lock", "mine", time.Hour), true)
	expect(reader.SetNX(ctx, "lock", "theirs", time.Hour), false)

	batch := writer.Pipeline()
	for number := range 500 {
		batch.Set(ctx, fmt.Sprint("item:", number), number, 0)
	}
	if _, err := batch.Exec(ctx); err != nil {
		log.Panic(err)
	}
	expect(writer.Wait(ctx, 1, time.Minute), 1)
	expect(reader.MGet(ctx, "greeting", "missing", "item:7"), []any{"hello", nil, "7"})
	expect(reader.TTL(ctx, "item:7"), -1)
	if err := reader.Get(ctx, "missing").Err(); !errors.Is(err, redis.Nil) {
		log.Panicf("a miss gave %v", err)
	}

	for index, client := range []*redis.Client{writer, reader} {
		transaction := client.TxPipeline()
		hits, expiring := transaction.Incr(ctx, "hits"), transaction.ExpireNX(ctx, "hits", time.Hour)
		if _, err := transaction.Exec(ctx); err != nil {
			log.Panic(err)
		}
		expect(hits, int64(index+1))
		expect(expiring, index == 0)
	}

	found, keys := 0, reader.Scan(ctx, 0, "item:*", 0).Iterator()
	for keys.Next(ctx) {
		found++
	}
	if keys.Err() != nil || found != 500 {
		log.Panicf("the scan found %d keys (error %v)", found, keys.Err())
	}
	if commands, err := reader.Command(ctx).Result(); err != nil || !commands["get"].ReadOnly {
		log.Panicf("COMMAND does not describe GET (error %v)", err)
	}
}

func main() {
	for _, protocol := range []int{2, 3} {
		check(context.Background(), connect(os.Args[1], protocol), connect(os.Args[2], protocol))
	}
}
