package scheduler

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/host/internal/plugin"
)

// A Submission is a job that a user hands in.
type Submission struct {
	Text  json.RawMessage // its job file, as JSON
	Files Files
	Sent  *Sent  // in place of its entries, from another host
	Out   string // absolute; by default a folder in the host's state
	// Revises, if it is not "", names a job that is to go on with this text and these files.
	Revises string
}

// Submit copies a job's files, so that later edits do not reach it, and starts it.
func (s *Scheduler) Submit(sub Submission) (v Shared[View], err error) {
	id := make([]byte, 5)
	rand.Read(id)
	j := s.newJob(Shared[storedJob]{Common: storedJob{ID: hex.EncodeToString(id), Key: rand.Text(), Text: sub.Text, Out: sub.Out, Created: s.Catalog.Now()}})
	if err := s.checkStrategy(j.Spec.Workers.Strategy); err != nil {
		return v, err
	}
	fresh := j.dir
	if err = os.MkdirAll(string(j.Shelf), 0o700); err == nil && sub.Sent != nil {
		err = j.receive(sub.Sent)
	} else if err == nil {
		j.Files, j.Folders, err = sub.Files.List(j.copyFile)
	}
	for i := range j.Files {
		j.Files[i].Blob.Peers = []string{s.Network.ID().String()}
	}
	if err == nil && sub.Revises != "" {
		j, err = s.revise(sub.Revises, j)
		_ = os.RemoveAll(fresh) // its files have moved
	} else if err == nil {
		err = s.launch(j, func() error { return os.MkdirAll(j.Output(), 0o777) }, nil)
	}
	if err != nil {
		return v, errors.Join(err, os.RemoveAll(fresh))
	}
	for _, text := range sub.Files.Notes {
		j.log.note("%s", text)
	}
	return j.view(), nil
}

func (s *Scheduler) checkStrategy(name string) error {
	var known []string
	for _, p := range s.Plugins.List() {
		if p.Kind == plugin.Strategy {
			known = append(known, p.Name)
		}
	}
	if !slices.Contains(known, name) {
		return fmt.Errorf("workers.strategy is %q, and this host has only %s; add the plugin, or choose one of those", name, strings.Join(known, ", "))
	}
	return nil
}
