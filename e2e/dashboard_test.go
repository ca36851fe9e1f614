//go:build full

package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
)

// A browserTab fails its test if a page writes anything to the console.
type browserTab struct {
	t   *testing.T
	ctx context.Context
}

func openBrowser(t *testing.T) browserTab {
	path, err := exec.LookPath("chromium")
	need(t, "chromium", err == nil)
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.DisableGPU,
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	browser, quit := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, closeTab := chromedp.NewContext(browser)
	console, read := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(read)
		for message, err := range console {
			if err != nil {
				return
			}
			t.Errorf("console: %v", message)
		}
	}()
	t.Cleanup(func() {
		closeTab()
		quit()
		<-read
	})
	return browserTab{t, ctx}
}

func (b browserTab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

// sees waits for a JavaScript condition, in which $ and $$ select elements and
// card gives the text of a titled card.
func (b browserTab) sees(what, condition string) {
	b.t.Helper()
	script := `(($, $$, card) => Boolean(` + condition + `))(s => document.querySelector(s), s => [...document.querySelectorAll(s)],
		title => document.querySelector('[data-card="' + title + '"]')?.textContent ?? "")`
	for deadline := time.Now().Add(scriptPatience); ; time.Sleep(100 * time.Millisecond) {
		holds, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](script))
		if holds {
			return
		}
		if err != nil || time.Now().After(deadline) {
			text, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string]("document.body.innerText"))
			b.t.Fatalf("the page does not show %s (%v):\n%s", what, err, text)
		}
	}
}

// A watchedHost has every role, a dataset named "points", and a dashboard.
type watchedHost struct {
	t        *testing.T
	dir, url string
}

func startWatchedHost(t *testing.T) watchedHost {
	h := watchedHost{t: t, dir: t.TempDir()}
	table, random := []byte("x,y,side\n"), rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		x, y := random.Float64(), random.Float64()
		table = fmt.Appendf(table, "%f,%f,%t\n", x, y, x > y)
	}
	h.write("points.csv", string(table))
	h.hypha("data", "prepare", "points.csv", "--label", "side", "--holdout", "0.1", "--out", "sets/points")

	cmd := exec.Command(binary(t), "host", "--json", "--state", "state", "--datasets", "sets", "--http", ":0", "--cpu", "4", "--memory", "4GiB", "--price", "1.25")
	cmd.Dir, cmd.Stderr = h.dir, t.Output()
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM) // Wait reports an early exit
		if err := cmd.Wait(); err != nil {
			t.Errorf("the host: %v", err)
		}
	})
	var status struct{ Dashboard string }
	if err := json.NewDecoder(stdout).Decode(&status); err != nil {
		t.Fatal(err)
	}
	h.url = status.Dashboard
	return h
}

func (h watchedHost) write(name, text string) {
	if err := os.WriteFile(filepath.Join(h.dir, name), []byte(text), 0o600); err != nil {
		h.t.Fatal(err)
	}
}

func (h watchedHost) hypha(args ...string) []byte {
	h.t.Helper()
	cmd := exec.Command(binary(h.t), args...)
	cmd.Dir, cmd.Stderr = h.dir, h.t.Output()
	out, err := cmd.Output()
	if err != nil {
		h.t.Fatalf("hypha %v: %v", args, err)
	}
	return out
}

// submit starts a training job that outlasts any test, with its results in out.
func (h watchedHost) submit(name, executor, out string) (id string) {
	h.write("job.toml", fmt.Sprintf(`name = %q
kind = "train"
workers = { executor = %q, count = 1, cpu = 1 }
data = { dataset = "points", batch_size = 32, epochs = 100000 }
train = { samples_per_round = 32000, evaluate_every = 2 }`, name, executor))
	var job struct{ ID string }
	if err := json.Unmarshal(h.hypha("job", "run", "job.toml", "--state", "state", "--out", out, "--detach", "--json"), &job); err != nil {
		h.t.Fatal(err)
	}
	return job.ID
}

func TestBrowserFollowsAJobAndOpensItsReport(t *testing.T) {
	const name = `</script><script>console.error("ran")</script><img src=x>`
	nameIsText := fmt.Sprintf(`$("#job h2")?.textContent === %q && $$("script").length === 2 && !$("img")`, name)
	const (
		curveEnd = `Number($('[data-card="loss"] .plot')?.ariaValueMax)`
		drawn    = `$("polyline.train")?.points.length > 1 && $("polyline.held-out")?.points.length > 1 && $(".lanes rect") && $(".cells rect")`
		fits     = `innerWidth === 380 && document.documentElement.scrollWidth <= 380`
	)
	tab := openBrowser(t)
	h := startWatchedHost(t)
	tab.do(chromedp.Navigate(h.url))
	defer tab.do(chromedp.Navigate("about:blank")) // or it would miss the host, on the console
	tab.sees("an idle host", `$("#view").textContent.includes("No jobs yet") && /profit\s*ok/.test(card("Plugins"))`)

	training := h.submit(name, "mlp", "trained")
	tab.sees("the job's name as text", nameIsText)
	tab.sees("curves, a timeline and coverage", drawn)
	tab.sees("a trainer compute, send and wait", `$("rect.computing") && $("rect.sending") && $("rect.waiting")`)
	tab.sees("a curve to remember", `(window.before = { end: `+curveEnd+`, line: $("polyline.train").getAttribute("points") })`)
	tab.sees("the curve grow", curveEnd+` > before.end && $("polyline.train").getAttribute("points") !== before.line`)
	tab.sees("the offer, the lease and the dataset",
		`/traineraccepted1\.25/.test(card("Offers")) && /traineractive1\.25/.test(card("Leases")) && card("Datasets").includes("points1,800")`)

	tab.do(chromedp.Focus(chromedp.CSS(`[data-card="loss"] .plot`)), chromedp.KeyEvent(kb.Home))
	tab.sees("the first round, by keyboard", `document.activeElement.ariaValueNow <= 1 && (before.end = `+curveEnd+`)`)
	tab.sees("the focus outlast a refresh", curveEnd+` > before.end && document.activeElement.matches(".plot")`)
	tab.do(chromedp.EmulateViewport(380, 800))
	tab.sees("a page that fits a phone", fits)

	resp, err := http.Get(h.url + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	if text, _ := io.ReadAll(resp.Body); !regexp.MustCompile(`(?m)^hypha_job_rounds\{job_id="` + training + `".*\} [1-9]`).Match(text) {
		t.Errorf("/metrics counts no rounds:\n%s", text)
	}
	h.hypha("job", "cancel", training, "--state", "state")
	tab.sees("the job end", `$("#job .badge").textContent === "cancelled"`)

	waiting := h.submit("stuck", "absent", "stuck")
	tab.sees("both jobs", `$$("nav a").length === 2`)
	tab.do(chromedp.Focus(chromedp.CSS(`a[href="#`+waiting+`"]`)), chromedp.KeyEvent(kb.Enter))
	tab.sees("why a job waits", `/Waiting: .*"absent"/s.test($("#job .notice")?.textContent)`)
	h.hypha("job", "cancel", waiting, "--state", "state")

	tab.do(chromedp.Navigate("file://" + filepath.Join(h.dir, "stuck", "report.html")))
	tab.sees("the report of a job that never ran", `$("#job h2")?.textContent === "stuck"`)
	tab.do(chromedp.Navigate("file://" + filepath.Join(h.dir, "trained", "report.html")))
	tab.sees("the report", strings.Join([]string{nameIsText, drawn, fits}, " && "))
	metrics, err := os.ReadFile(filepath.Join(h.dir, "trained", "metrics.jsonl"))
	if err != nil {
		t.Fatal(err)
	}
	tab.sees("as many rounds as metrics.jsonl has", fmt.Sprint(curveEnd, " === ", strings.Count(string(metrics), `"loss":`)))
}
