package admin_test

import (
	"context"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/lispms/lispms/internal/admin/admintest"
	"github.com/lispms/lispms/internal/testenv"
	"github.com/lispms/lispms/server"
	"github.com/lispms/lispms/wire"
)

type tab struct {
	t   *testing.T
	ctx context.Context
}

// newTab starts a browser that can resolve no name. chromedp turns the sandbox
// off only for root, for whom Chromium has none.
func newTab(t *testing.T) tab {
	options := slices.Concat(chromedp.DefaultExecAllocatorOptions[:], []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(testenv.Tool(t, "chromium")),
		chromedp.DisableGPU,
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	})
	browser, stopBrowser := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stopBrowser)
	ctx, closeTab := chromedp.NewContext(browser)
	t.Cleanup(closeTab)
	return tab{t, ctx}
}

func (p tab) do(steps ...chromedp.Action[chromedp.Void]) {
	p.t.Helper()
	if err := chromedp.Do(p.ctx, steps...); err != nil {
		p.t.Fatal(err)
	}
}

func (p tab) eval(script string) string {
	p.t.Helper()
	result, err := chromedp.Run(p.ctx, chromedp.Evaluate[string]("String("+script+")"))
	if err != nil {
		p.t.Fatal(err)
	}
	return result
}

// shows waits until an element is visible and has some text.
func (p tab) shows(selector, text string) {
	p.t.Helper()
	admintest.Eventually(p.t, fmt.Sprintf("%q in %s", text, selector), func() bool {
		return strings.Contains(p.eval(fmt.Sprintf("(e => e?.checkVisibility() ? e.innerText : '')(document.querySelector(%q))", selector)), text)
	})
}

func TestStatusPage(t *testing.T) {
	t.Parallel()
	const markup = "<i>x</i>"
	config := admintest.Config()
	config.Admin.Token = "t0ken"
	config.Sites[0].Name += markup
	config.Sites[0].Prefixes = append(config.Sites[0].Prefixes, server.SitePrefix{Prefix: wire.MustParseEID("any-name"), MoreSpecifics: true})
	r, page := start(t, config), newTab(t)
	first := r.ETR(1, "10.1.0.1", "name:"+markup)
	r.ETR(2, "10.1.0.1")
	r.Register(3, 0, "wrong", "10.3.0.1", "192.0.2.3")

	console := chromedp.Console(page.ctx)
	page.do(chromedp.Navigate(r.url("/")))
	page.shows("#login", "asks for its admin.token")
	page.do(chromedp.SendKeys("#token", "wrong\r"))
	page.shows("#login", "refused that token")
	page.do(chromedp.SendKeys("#token", "t0ken\r"))
	page.shows("#prefixes", "3")
	page.shows("#sessions", "…00000002")
	page.shows("#refusals", "wrong key")
	page.shows("#feed tbody tr", "10.1.0.1/32\t192.0.2.1\t192.0.2.2")

	r.ETR(4, "name:"+markup)
	page.shows("#feed tbody tr", "name:"+markup+"\t192.0.2.1\t192.0.2.4")
	admintest.Eventually(t, "a move in the plot", func() bool {
		return page.eval(`[...document.querySelector("#plot-moves .curve").points].some(p => p.y < 100)`) == "true"
	})
	page.do(chromedp.Click("#feed tbody a"))
	page.shows("#summary", "name:"+markup+" is at 192.0.2.4")
	page.shows("#answer-tables", "campus"+markup)
	if n := page.eval(`document.querySelectorAll("i").length`); n != "0" {
		t.Errorf("%s names became elements", n)
	}

	r.Add(first, "10.1.0.1")
	page.eval(`document.querySelector("#subject").value = ""`)
	page.do(chromedp.SendKeys("#subject", "10.1.0.1\r"))
	page.shows("#summary", "is at 192.0.2.1")
	page.shows("#answer-tables", "moved\t10.1.0.1/32\t192.0.2.1\t192.0.2.2")
	page.eval(`location.hash = "` + url.PathEscape(markup) + `"`)
	page.shows("#summary", `EID "`+markup)

	page.eval(`console.log("the end")`)
	for message, err := range console {
		if err != nil || message.Text == "the end" {
			break
		}
		// The browser logs the requests that were meant to be refused.
		if message.IsException() || message.Source == "security" || message.Source == "network" && !strings.Contains(message.Text, "401") && !strings.Contains(message.Text, "400") {
			t.Errorf("console: %s", message)
		}
	}
	page.shows("#move-count", "3")
	r.Stop()
	page.shows("#state", "the server does not answer")
}
