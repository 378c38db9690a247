// A tour of Covey's HTTP API, with the standard library alone. Start `covey dev`, then `go run tour.go`.
package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
)

var base = cmp.Or(os.Getenv("COVEY_URL"), "http://127.0.0.1:7070") + "/v1/"

type request struct {
	method, path, body, ifMatch string
	// An error status that is an answer, not a failure.
	allow int
}

// send reads the whole body, so that the connection is used again.
func (r request) send() (*http.Response, string, error) {
	out, err := http.NewRequest(r.method, base+r.path, strings.NewReader(r.body))
	if err != nil {
		return nil, "", err
	}
	if r.ifMatch != "" {
		out.Header.Set("If-Match", r.ifMatch)
	}
	response, err := http.DefaultClient.Do(out)
	if err != nil {
		return nil, "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode >= 400 && response.StatusCode != r.allow {
		err = fmt.Errorf("%s %s: %s", r.method, r.path, body)
	}
	return response, string(body), err
}

// cached has one caller in the whole cluster compute a missing value, while the others wait for it.
func cached(key string, compute func() string) (string, error) {
	path := "kv/" + url.PathEscape(key)
	response, value, err := request{method: "GET", path: path + "?lease=10s", allow: 404}.send()
	if err != nil || response.StatusCode == http.StatusOK {
		return value, err
	}
	value = compute()
	// 412 means that the key was invalidated meanwhile, so this value must not be cached.
	path += "?ttl=5m&lease=" + response.Header.Get("Covey-Lease")
	_, _, err = request{method: "PUT", path: path, body: value, allow: 412}.send()
	return value, err
}

// allowed is a rate limit that counts across all pods.
func allowed(user string, perMinute int) (bool, error) {
	_, text, err := request{method: "POST", path: "incr/rate/" + url.PathEscape(user) + "?ttl=1m"}.send()
	if err != nil {
		return false, err
	}
	count, err := strconv.Atoi(text)
	return count <= perMinute, err
}

// update reads, changes and writes a value, again if somebody else was quicker.
func update(key string, change func(string) string) (string, error) {
	path := "kv/" + url.PathEscape(key)
	for {
		read, value, err := request{method: "GET", path: path}.send()
		if err != nil {
			return "", err
		}
		write := request{method: "PUT", path: path, body: change(value), ifMatch: read.Header.Get("ETag"), allow: 412}
		if written, _, err := write.send(); err != nil || written.StatusCode != http.StatusPreconditionFailed {
			return write.body, err
		}
	}
}

// watch shows the keys under a prefix, then "synced", then every change, until see returns false.
func watch(prefix string, see func(event, key string) bool) error {
	response, err := http.Get(base + "watch?snapshot=true&prefix=" + url.QueryEscape(prefix))
	if err != nil {
		return err
	}
	defer response.Body.Close()
	event, lines := "", bufio.NewScanner(response.Body)
	for lines.Scan() {
		switch field, value, _ := strings.Cut(lines.Text(), ": "); field {
		case "event":
			event = value
		case "data":
			var item struct{ Key string }
			if err := json.Unmarshal([]byte(value), &item); err != nil || !see(event, item.Key) {
				return err
			}
		}
	}
	return cmp.Or(lines.Err(), fmt.Errorf("the watch ended (%s)", response.Status))
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func do(method, path, body string) {
	if _, _, err := (request{method: method, path: path, body: body}).send(); err != nil {
		log.Fatal(err)
	}
}

func main() {
	for range 2 {
		fmt.Println("report:", must(cached("report", func() string {
			fmt.Println("computing the report")
			return "42 pages"
		})))
	}

	fmt.Print("allowed:")
	for range 3 {
		fmt.Print(map[bool]string{true: " yes", false: " no"}[must(allowed("ada", 2))])
	}
	fmt.Println()

	do("PUT", "kv/stock", "10")
	fmt.Println("stock:", must(update("stock", func(count string) string {
		return strconv.Itoa(must(strconv.Atoi(count)) - 1)
	})))

	// A service registers itself. It would then send a heartbeat every few seconds.
	do("PUT", "sessions/web-0?ttl=30s", "")
	do("PUT", "kv/services/web/web-0?session=web-0", "10.0.0.7:8080")
	do("POST", "sessions/web-0/heartbeat", "")
	err := watch("services/web/", func(event, key string) bool {
		if event == "synced" {
			do("DELETE", "sessions/web-0", "")
		} else {
			fmt.Println(event, key)
		}
		return event != "delete"
	})
	if err != nil {
		log.Fatal(err)
	}
}
