// Unruly is a plugin of every kind that misbehaves on request. A record's key,
// a request's job or a task's name says how.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"strings"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

func main() { sdk.Serve(new(unruly)) }

type unruly struct {
	Word   string // what it rejects the key "word" with
	Refuse bool
	busy   bool
}

var hoard [][]byte

func (u *unruly) Configure(settings json.RawMessage) error {
	if err := json.Unmarshal(settings, u); err != nil || !u.Refuse {
		return err
	}
	return errors.New("refuse: I was told to")
}

func (u *unruly) Validate(r sdk.Record) error {
	if u.busy {
		return errors.New("two calls share an instance")
	}
	u.busy = true
	defer func() { u.busy = false }()
	switch r.Key {
	case "word":
		return errors.New(u.Word)
	case "echo":
		return fmt.Errorf("%s %s %s %d %+v %+v", r.Subject, r.Sender, r.Value, r.Expires.Unix(), r.Request, r.Update)
	case "env":
		return errors.New(strings.Join(os.Environ(), " "))
	case "read":
		_, err := os.ReadFile(string(r.Value))
		return err
	case "pid":
		return fmt.Errorf("%d", os.Getpid())
	case "escape":
		return errors.New("\x1b[2Jclear\nnext")
	case "loop":
		for {
		}
	case "slow":
		time.Sleep(200 * time.Millisecond)
	case "sleep":
		time.Sleep(time.Hour)
	case "grow":
		for len(hoard) < 1024 {
			hoard = append(hoard, []byte(strings.Repeat("x", 1<<20)))
			time.Sleep(time.Millisecond)
		}
		time.Sleep(time.Hour)
	case "panic":
		panic("at the disco")
	case "exit":
		fmt.Fprintln(os.Stderr, "goodbye")
		os.Exit(3)
	case "flood":
		for range 2000 {
			fmt.Println(strings.Repeat("spam\n", 50))
		}
	}
	return nil
}

func (u *unruly) Rank(w sdk.Worker, requests []sdk.Request) ([]sdk.Decision, error) {
	d := sdk.Decision{Request: requests[0].ID, Price: 1000 + float64(w.Now.Hour())}
	switch requests[0].Job {
	case "nan":
		d.Price = math.NaN()
	case "invent":
		d.Request = "never made"
	}
	return []sdk.Decision{d}, nil
}

func (u *unruly) Choose(sdk.Need, []sdk.Offer) ([]string, error) { return []string{"never made"}, nil }
func (u *unruly) Share(r sdk.Round) ([]int64, error)             { return make([]int64, len(r.Trainers)), nil }
func (u *unruly) Capabilities() (sdk.Capabilities, error)        { return sdk.Capabilities{}, nil }

// Run waits for the file "go", and prints its word.
func (u *unruly) Run(_ context.Context, task sdk.Task) error {
	for {
		if _, err := os.Stat("go"); err == nil {
			fmt.Println(task.Name, u.Word)
			return nil
		}
		time.Sleep(10 * time.Millisecond)
	}
}
