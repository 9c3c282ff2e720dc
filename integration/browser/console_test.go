//go:build browser

package browser

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// The entries' values, and how many of them the histogram holds.
const (
	values = ".entries .value"
	total  = ".span strong"
)

// events returns the values of addEvents from one number to another, in either direction.
func events(first, last int) (texts []string) {
	for i := min(first, last); i <= max(first, last); i++ {
		texts = append(texts, "event "+strconv.Itoa(i))
	}
	if first > last {
		slices.Reverse(texts)
	}
	return texts
}

var noon = time.Date(2026, 1, 31, 12, 0, 0, 0, time.UTC)

func secondsPastNoon(n int) string {
	return strconv.FormatInt(noon.Add(time.Duration(n)*time.Second).UnixMilli(), 10)
}

// addEvents writes an entry for each second from noon on.
func addEvents(n *cluster.Node, key string, count int) {
	command := []string{"TLOG", "ADD", key, "ENTRIES"}
	for i, text := range events(0, count-1) {
		command = append(command, text, secondsPastNoon(i))
	}
	n.Do(command...)
}

func TestALogOpensPagesZoomsAndFollowsItsWrites(t *testing.T) {
	n := cluster.Start(t, 1).Nodes[0]
	b := openConsole(t, n.HTTPAddr, "")
	b.see(".keys", "No logs yet")
	b.screenshot("empty")

	addEvents(n, "app/web", 1000)
	addEvents(n, "app/worker", 1)
	addEvents(n, "billing", 1)
	b.seeExactly(".keys li", "app/web", "app/worker", "billing")
	b.typeInto(".keys input", "zebra")
	b.see(".keys", "No such keys")
	b.typeInto(".keys input", "app/")
	b.seeExactly(".keys li", "app/web", "app/worker")

	b.click(".keys a", "app/web")
	b.see(total, "1,000 entries")
	b.seeExactly(values, events(999, 950)...)
	b.see(".entries .when", "2026-01-31 12:16:39.000")
	b.click("button", "Next")
	b.seeExactly(values, events(949, 900)...)
	b.click("button", "Previous")
	b.seeExactly(values, events(999, 950)...)

	// There are 100 bars of ten seconds.
	b.drag(".plot", 0.255, 0.495)
	b.see(total, "250 entries")
	b.seeExactly(values, events(499, 450)...)
	want := "#/logs?key=app%2Fweb&from=" + secondsPastNoon(250) + "&to=" + secondsPastNoon(500)
	if got := eval[string](b, "location.hash"); got != want {
		t.Errorf("the zoom led to %s, want %s", got, want)
	}
	b.click("button", "Newest first")
	b.seeExactly(values, events(250, 299)...)
	b.click("button", "Oldest first")
	b.click("button", "Zoom out")
	b.see(total, "750 entries")
	eval[bool](b, "(history.back(), true)")
	b.see(total, "250 entries")
	b.click("button", "Show all")
	b.see(total, "1,000 entries")

	b.find("button.live.connected", "Live")
	n.Do("TLOG", "INS", "app/web", "just in", secondsPastNoon(1000))
	b.seeExactly(values, append([]string{"just in"}, events(999, 951)...)...)
	b.see(total, "1,001 entries")
	n.Do("TLOG", "DELRANGE", "app/web", secondsPastNoon(2), "+")
	b.seeExactly(values, events(1, 0)...)

	b.click("nav a", "Transactions")
	b.seeExactly("td.t", "5", "4", "3", "2", "1")
	b.see(".changes", "just in")
	n.Do("TLOG", "DROP", "billing")
	b.see("tbody tr:first-child", "drop")
	b.click("tbody tr:first-child a", "billing")
	b.see(".state", "There is no such log yet")
	addEvents(n, "billing", 1)
	b.seeExactly(values, "event 0")
}

func TestATabThatHasFallenBehindSkipsToTheLatestTransactions(t *testing.T) {
	const count = 5000
	n := cluster.Start(t, 1).Nodes[0]
	b := openConsole(t, n.HTTPAddr, "#/transactions")
	b.see(".state", "No recent transactions")
	hide := func(hidden bool) {
		eval[bool](b, `Object.defineProperty(document, "hidden", {value: %t, configurable: true})`+
			`.dispatchEvent(new Event("visibilitychange"))`, hidden)
	}
	hide(true)
	var burst []byte
	for i, text := range events(1, count) {
		burst = cluster.Encode(burst, "TLOG", "INS", "k", text, strconv.Itoa(i))
	}
	conn := n.Dial()
	cluster.Must(t, conn.Send(burst))
	for range count {
		_, err := conn.Receive()
		cluster.Must(t, err)
	}
	// Otherwise the tail might catch up before the next poll says how far behind it is.
	eval[bool](b, `import("./console/monitor.js").then(({monitor}) => monitor.refresh()).then(() => true)`)
	hide(false)
	b.seeExactly(".detail", events(count, count-99)...)
	if requests, _ := b.seen(); !slices.Contains(requests, "http://"+n.HTTPAddr+"/v1/tail?after="+strconv.Itoa(count-100)) {
		t.Errorf("the page did not skip ahead: %q", requests)
	}
}

func TestKeysAndValuesAreShownAsText(t *testing.T) {
	const (
		script = `<script>window.ran = true</script>`
		image  = `<img src="/planted" onerror="window.ran = true">`
	)
	n := cluster.Start(t, 1).Nodes[0]
	n.Do("TLOG", "ADD", image, "ENTRIES", script, "1", image, "2", "\xff\x00<b>", "3", "a\u202eb\x1b[2J", "4")
	n.Do("TLOG", "INS", "\xfe&key=#+%", "under a binary key", "1")
	b := openConsole(t, n.HTTPAddr, "")
	wantInert := func() {
		t.Helper()
		if eval[bool](b, `"ran" in window || document.querySelector("main :is(script, img, b)") !== null`) {
			t.Fatalf("text has become markup in %s", eval[string](b, "document.body.innerHTML"))
		}
	}
	b.click(".keys a", image)
	b.seeExactly("h1", image)
	b.seeExactly(values+" .text", `a\u202eb\x1b[2J`, `\xff\x00<b>`, image, script)
	wantInert()
	b.screenshot("markup")

	b.click(".keys a", `\xfe&key=#+%`)
	b.seeExactly(values, "under a binary key")
	b.click("nav a", "Transactions")
	b.see(".changes", script)
	wantInert()

	// The server quotes a bad key in its refusal.
	b.goTo("#/logs?key=" + url.PathEscape(script) + strings.Repeat("k", 1024))
	b.see(".failed", "of at most 1024")
	b.see("h1", script)
	wantInert()
}

func TestTimestampsKeepAll64Bits(t *testing.T) {
	n := cluster.Start(t, 1).Nodes[0]
	n.Do("TLOG", "ADD", "unsigned", "ENTRIES", "a", "0", "b", "9007199254740993", "c", "18446744073709551615")
	n.Do("TLOG", "CREATE", "signed", "SIGNED", "UNIT", "ns")
	n.Do("TLOG", "ADD", "signed", "ENTRIES", "a", "-9223372036854775808", "b", "9223372036854775807")
	b := openConsole(t, n.HTTPAddr, "#/logs?key=unsigned")
	b.seeExactly("td.when", "18446744073709551615", "9007199254740993", "0")
	b.drag(".plot", 0.5, 0.999)
	b.seeExactly(values, "c")

	b.click(".keys a", "signed")
	b.seeExactly("td.when", "2262-04-11 23:47:16.854775807", "1677-09-21 00:12:43.145224192")
	b.click("button", "Raw timestamps")
	b.seeExactly("td.when", "9223372036854775807", "-9223372036854775808")
	b.drag(".plot", 0.5, 0.001)
	b.seeExactly(values, "a")
}

func TestAFailoverALostQuorumAndALostNodeAreShownAndOutlived(t *testing.T) {
	c := cluster.Start(t, 3)
	first := c.Leader()
	watched := c.Followers()[0]
	addEvents(first, "k", 1)
	b := openConsole(t, watched.HTTPAddr, "#/logs?key=k")
	b.see("#health", first.Name+" leads · 3 nodes")
	b.seeExactly(values, "event 0")
	// The same entries may be sent again, should an election cut in.
	write := func(count int) {
		t.Helper()
		addEvents(c.Leader(), "k", count)
		b.seeExactly(values, events(count-1, 0)...)
	}

	first.Kill()
	second := c.Leader()
	b.see("#banner", second.Name+" took the lead from "+first.Name)
	b.see("#health", second.Name+" leads · 2 of 3 healthy")
	write(2)
	b.click("nav a", "Cluster")
	b.see(".events", second.Name+" took the lead")
	b.await(".members tbody tr", "who is down and who leads", func(rows []string) bool {
		has := func(n *cluster.Node, text string) bool {
			return slices.ContainsFunc(rows, func(row string) bool {
				return strings.HasPrefix(row, n.Name) && strings.Contains(row, text)
			})
		}
		return has(first, "unreachable") && has(second, "leader") && !has(first, "leader")
	})
	b.screenshot("failover")

	for _, n := range c.Running() {
		if n != watched {
			n.Kill()
		}
	}
	b.see("#health", "No quorum")
	b.see("#banner", "takes no writes")
	b.goTo("#/logs?key=k")
	b.seeExactly(values, events(1, 0)...)
	b.screenshot("no-quorum")
	b.click("nav a", "Transactions")
	b.see(".failed", "The cluster cannot answer right now")
	b.screenshot("no-quorum-transactions")

	c.StartAll()
	b.see("#health", "leads · 3 nodes")
	b.see(".changes", "event 1")
	b.seeExactly(".failed")
	b.goTo("#/logs?key=k")
	write(3)

	watched.Kill()
	b.see("#banner", watched.Name+" does not answer")
	b.see("#banner a", first.Name)
	b.screenshot("lost-node")
	c.StartAll()
	write(4)
}

func TestATokenIsAskedForAndItsLimitsShow(t *testing.T) {
	authFile := filepath.Join(t.TempDir(), "tokens")
	issue := func(file string, args ...string) string {
		return strings.TrimSpace(cluster.Succeed(t, append([]string{"token", "--auth-file", file}, args...)...))
	}
	c := cluster.New(t, 1, "--auth-file", authFile)
	c.Token = issue(authFile, "root", "--rights", "admin")
	reader := issue(authFile, "reader", "--rights", "read", "--prefix", "team/")
	c.StartAll()
	n := c.Nodes[0]
	addEvents(n, "team/a", 1)
	addEvents(n, "secret", 1)

	b := openConsole(t, n.HTTPAddr, "#/logs?key=team/a")
	b.seeExactly("h1", "Sign in")
	b.typeInto("#token", "wrong"+kb.Enter)
	b.see(".problem", "not valid")
	b.screenshot("sign-in")
	b.typeInto("#token", reader+kb.Enter)
	b.seeExactly(values, "event 0")
	b.seeExactly(".keys li", "team/a")
	b.seeExactly(".keys [aria-current]", "team/a")
	addEvents(n, "team/a", 2)
	b.seeExactly(values, events(1, 0)...)
	b.goTo("#/logs?key=secret")
	b.see(".failed", "This token may not see that")
	b.click("nav a", "Cluster")
	b.see(".foot", "admin rights")

	b.do(chromedp.Reload())
	b.see(".foot", "admin rights")
	b.click("button", "Sign out")
	b.do(chromedp.WaitVisible(chromedp.CSS("#token")))
	b.typeInto("#token", c.Token+kb.Enter)
	b.see(".members", "healthy")

	cluster.Must(t, os.Remove(authFile))
	issue(authFile, "successor", "--rights", "admin")
	n.Signal(syscall.SIGHUP)
	b.seeExactly("h1", "Sign in")

	requests, _ := b.seen()
	for _, url := range requests {
		if strings.Contains(url, reader) || strings.Contains(url, c.Token) {
			t.Errorf("a token is in %s", url)
		}
	}
}

func TestAPageOfAnotherOriginCanNeitherReadNorWrite(t *testing.T) {
	n := cluster.Start(t, 1).Nodes[0]
	addEvents(n, "k", 1)
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, "<!doctype html><p>another site")
	}))
	defer other.Close()
	b := newTab(t)
	api := "http://" + n.HTTPAddr + "/v1/"
	// Neither request needs a preflight, so the browser sends both.
	attempt := func() (read string) {
		return eval[string](b, `fetch(%q, {method: "POST", mode: "no-cors"}).catch(() => {})
			.then(() => fetch(%q)).then((reply) => reply.text(), () => "nothing")`, api+"cutoff?key=k&ts=7", api+"entries?key=k")
	}
	b.do(chromedp.Navigate(other.URL))
	read := attempt()
	cutoff := n.Do("TLOG", "CUTOFF", "k").Int
	if read != "nothing" || cutoff != 0 {
		t.Errorf("another origin read %s, and left the cutoff at %d", read, cutoff)
	}
	b.do(chromedp.Navigate("http://" + n.HTTPAddr))
	read = attempt()
	cutoff = n.Do("TLOG", "CUTOFF", "k").Int
	if !strings.Contains(read, "event 0") || cutoff != 7 {
		t.Errorf("the node's own origin read %s, and left the cutoff at %d", read, cutoff)
	}

	// Nor may the console turn to that origin. This also shows that openConsole would notice.
	if eval[bool](b, `fetch(%q, {mode: "no-cors"}).then(() => true, () => false)`, other.URL) {
		t.Error("the console's page reached another origin")
	}
	cluster.Eventually(t, "the browser to complain", func() error {
		if _, pageErrors := b.seen(); !strings.Contains(fmt.Sprint(pageErrors), "connect-src") {
			return fmt.Errorf("it has said %q", pageErrors)
		}
		return nil
	})
}
