package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
)

const (
	pollEvery = 200 * time.Millisecond
	// hostPatience is how long a follower waits for its scheduler to restart.
	hostPatience = 2 * time.Minute
)

// A follower shows a job's log and progress as they come.
type follower struct {
	cmd    *cobra.Command
	state  string
	view   jobs.View
	bar    *progress
	offset int64
	live   []scheduler.Entry
	begun  map[string][]string // the pieces of long lines, by their source
	since  time.Time           // earlier entries belong to an earlier spell of the job

	// giveUp, if not 0, fails a job that waits so long for one reason.
	giveUp time.Duration
}

func newFollower(cmd *cobra.Command, state string) *follower {
	return &follower{cmd: cmd, state: state, bar: newProgress(cmd.ErrOrStderr()), begun: map[string][]string{}}
}

func jobRoute(verb, id string) string { return "/jobs/" + verb + "?id=" + url.QueryEscape(id) }

func (f *follower) call(ctx context.Context, method, route string, in, out any) error {
	return admin.Call(ctx, f.state, method, routeOn(f.cmd, route), in, out)
}

// start has the host start or resume the job.
func (f *follower) start(route string, body any) error {
	// A new job has no earlier spell, and the clock of another host may be behind.
	if sub, submits := body.(jobs.Submission); !submits || sub.Continue || sub.Revises != "" {
		f.since = time.Now()
	}
	return f.call(f.cmd.Context(), http.MethodPost, route, body, &f.view)
}

// poll reads the job and then its log, so that the log of an ended job is whole.
func (f *follower) poll(ctx context.Context, show func(scheduler.Entry)) error {
	var view jobs.View
	if err := f.call(ctx, http.MethodGet, jobRoute("show", f.view.ID), nil, &view); err != nil {
		return err
	}
	for {
		var page scheduler.Page
		route := fmt.Sprintf("%s&offset=%d", jobRoute("logs", view.ID), f.offset)
		if err := f.call(ctx, http.MethodGet, route, nil, &page); err != nil {
			return err
		}
		if page.Next == f.offset {
			f.view, f.live = view, page.Live
			return nil
		}
		f.offset = page.Next
		for _, e := range page.Entries {
			if !e.Time.Before(f.since) {
				show(e)
			}
		}
	}
}

func (f *follower) print(e scheduler.Entry) {
	source := e.PeerID + string(e.Role) + e.Stream
	if e.More {
		f.begun[source] = append(f.begun[source], e.Text)
		return
	}
	text := printable.Lines(strings.Join(append(f.begun[source], e.Text), ""))
	delete(f.begun, source)
	switch {
	case e.Stream == scheduler.Event:
		f.say("%s", text)
	case e.Stream == scheduler.Stdout && !wantsJSON(f.cmd):
		fmt.Fprintln(f.bar.above(f.cmd.OutOrStdout()), text)
	default:
		f.say("[%s] %s", cmp.Or(e.Name, short(e.PeerID)), text)
	}
}

// redraw shows the lines that tasks have yet to end, such as their own progress bars.
func (f *follower) redraw() {
	var lines []string
	for _, e := range f.live {
		lines = append(lines, fmt.Sprintf("[%s] %s", cmp.Or(e.Name, short(e.PeerID)), printable.Line(e.Text)))
	}
	f.bar.redraw(lines)
}

func (f *follower) say(format string, args ...any) {
	fmt.Fprintf(f.bar.above(f.cmd.ErrOrStderr()), format+"\n", args...)
}

// follow returns once the job has ended. An interrupt cancels it.
func (f *follower) follow() error {
	defer f.bar.finish()
	ctx := context.WithoutCancel(f.cmd.Context())
	f.say("job %q is %s", f.view.Name, f.view.ID)
	var missingSince time.Time
	for changedAt := time.Now(); !f.view.State.Ended(); {
		interrupted, before := !wait.Sleep(f.cmd.Context(), pollEvery), f.view
		stuck := f.giveUp > 0 && f.view.State == scheduler.Placing && f.view.Reason != "" && time.Since(changedAt) > f.giveUp
		if interrupted || stuck {
			// If it has just ended by itself, the poll shows how.
			_ = f.call(ctx, http.MethodPost, jobRoute("cancel", f.view.ID), nil, nil)
		}
		err := f.poll(ctx, f.print)
		switch {
		case err == nil:
			missingSince = time.Time{}
		case interrupted:
			return fmt.Errorf("the job was not cancelled, so run `hypha job cancel %s` when its host is back: %w", f.view.ID, err)
		case !errors.Is(err, admin.ErrNoHost):
			return err
		case missingSince.IsZero():
			missingSince = time.Now()
			f.say("the host does not answer; if it has stopped, the job resumes when it starts again")
		case time.Since(missingSince) > hostPatience:
			return err
		}
		if stuck && f.view.State == scheduler.Cancelled {
			f.view.State, f.view.Reason = scheduler.Failed, before.Reason
		}
		if f.view.Reason != before.Reason {
			if changedAt = time.Now(); f.view.Reason != "" && !f.view.State.Ended() {
				f.say("%s", why(f.view))
			}
		}
		if f.view.URL != before.URL && f.view.URL != "" {
			f.say("serving at %s", f.view.URL)
		}
		f.redraw()
		done, total, text := headway(f.view)
		f.bar.update(done, total, text)
	}
	return nil
}
