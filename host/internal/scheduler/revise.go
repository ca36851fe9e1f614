package scheduler

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/host/internal/scheduler/store"
)

// A Reviser is a Kind whose jobs save work, which a change of their file must not spoil.
type Reviser interface {
	// Revise fits what a job has stored to a change of the given keys. It returns
	// the keys that cannot change, or none if there is no work worth keeping.
	Revise(tx store.Tx, changed []string) (fixed []string, err error)
}

// A Deriver is a Kind with keys that follow from the others, so that their change is nobody's doing.
type Deriver interface {
	Derives(key string) bool
}

// An Extender is a Kind with keys whose change gives more work to a job that was told to finish.
type Extender interface {
	Extends(key string) bool
}

var errRehearsal = errors.New("only a rehearsal")

// revise has a job go on with the text and files of a draft. One that is at work
// is stopped first, but not before the change is known to be allowed.
func (s *Scheduler) revise(id string, draft *job) (*job, error) {
	s.revising.Lock()
	defer s.revising.Unlock()
	old, err := s.find(id)
	if err != nil {
		return nil, err
	}
	old.mu.Lock()
	spent, changed, e := old.spent(), old.changesTo(draft), old.execution
	old.mu.Unlock()
	if spent {
		return nil, fmt.Errorf("job %s has succeeded, and has nothing to go on from; use `hypha job run`", old.ID)
	}
	err = s.Store.Write(old.ID, func(tx store.Tx) error {
		_, err := old.fit(tx, changed)
		return cmp.Or(err, errRehearsal)
	})
	if refusal, ok := errors.AsType[*FixedError](err); ok {
		return nil, refusal
	} else if !errors.Is(err, errRehearsal) {
		return nil, err
	}
	if e != nil {
		e.cancel() // with no outcome, so whoever follows the job stays with it
		<-e.over
	}

	old.mu.Lock()
	rec := Shared[storedJob]{old.storedJob, old.own}
	old.mu.Unlock()
	c := &rec.Common
	c.Text, c.Files, c.Folders, c.Out, c.Held = draft.Text, draft.Files, draft.Folders, cmp.Or(draft.Out, c.Out), nil
	if draft.Submitter.ID != "" {
		c.Submitter = draft.Submitter // with a fresh warrant
	}
	kind, ok := old.kind().(Extender)
	extended := ok && slices.ContainsFunc(changed, kind.Extends)
	c.Finishing = c.Finishing && c.State == Failed && !extended
	j := s.newJob(rec)
	err = s.launch(j, func() error { return j.takeFiles(draft) }, func(tx store.Tx) error {
		kept, err := old.fit(tx, changed)
		if err == nil && !kept {
			j.Manifest, j.Finishing, j.Lasting, err = nil, false, false, tx.Forget()
		}
		if err == nil && len(changed) > 0 {
			j.log.note("resuming, with changes to %.2000s", strings.Join(changed, ", "))
		} else if err == nil {
			j.log.note("resuming")
		}
		return err
	})
	old.mu.Lock()
	defer old.mu.Unlock()
	if err == nil {
		old.unrecorded = nil
	} else if !old.State.Ended() {
		old.State, old.Reason = Cancelled, "it could not be changed: "+err.Error()
	}
	return j, err
}

// A FixedError refuses a change that would spoil the work that a job has saved.
type FixedError struct {
	Job  string
	Keys []string
}

func (e *FixedError) Error() string {
	return fmt.Sprintf("%s cannot change, because job %q has saved work that depends on it; put it back, or run a new job with another --out",
		strings.Join(e.Keys, " and "), e.Job)
}

// fit reports whether j has saved work, which it fits to the changes.
func (j *job) fit(tx store.Tx, changed []string) (kept bool, err error) {
	kind, ok := j.kind().(Reviser)
	if !ok {
		return false, nil
	}
	fixed, err := kind.Revise(tx, changed)
	if refused := slices.DeleteFunc(slices.Clone(changed), func(key string) bool { return !slices.Contains(fixed, key) }); len(refused) > 0 {
		return false, &FixedError{j.Spec.Name, refused}
	}
	return len(fixed) > 0, err
}

// kind returns nil if this host has none for the job.
func (j *job) kind() Kind {
	if i := slices.IndexFunc(j.Kinds, func(k Kind) bool { return k.Accepts(j.Spec) }); i >= 0 {
		return j.Kinds[i]
	}
	return nil
}

func (j *job) takeFiles(draft *job) error {
	err := os.MkdirAll(string(j.Shelf), 0o700)
	for _, f := range draft.Files {
		// Equal files share a name.
		if moved := os.Rename(draft.Shelf.Path(f.Blob.Digest), j.Shelf.Path(f.Blob.Digest)); !errors.Is(moved, fs.ErrNotExist) {
			err = cmp.Or(err, moved)
		}
	}
	return err
}

// changesTo returns the dotted keys, and then the files, in which a draft differs from j.
func (j *job) changesTo(draft *job) []string {
	var was, is map[string]any
	_, _ = json.Unmarshal(j.Text, &was), json.Unmarshal(draft.Text, &is) // both have been checked
	pinned, digest := j.Manifest, draft.Spec.Data.Digest
	sameData := pinned != nil && strings.HasPrefix(pinned.Digest, digest)
	keys := slices.DeleteFunc(differences("", was, is), func(key string) bool {
		switch key {
		case "dir", "file":
			return true // nobody wrote them
		case "data.digest":
			return sameData
		case "data.dataset":
			return sameData && digest != ""
		}
		kind, ok := j.kind().(Deriver)
		return ok && kind.Derives(key)
	})
	digests := map[string]string{}
	for _, f := range j.Files {
		digests[f.Path] = f.Blob.Digest
	}
	for _, f := range draft.Files {
		if digests[f.Path] != f.Blob.Digest {
			keys = append(keys, "the file "+f.Path)
		}
	}
	return keys
}

func differences(prefix string, was, is map[string]any) (keys []string) {
	all := map[string]any{}
	maps.Copy(all, was)
	maps.Copy(all, is)
	for _, key := range slices.Sorted(maps.Keys(all)) {
		a, _ := was[key].(map[string]any)
		b, _ := is[key].(map[string]any)
		if a != nil && b != nil {
			keys = append(keys, differences(prefix+key+".", a, b)...)
		} else if !reflect.DeepEqual(was[key], is[key]) {
			keys = append(keys, prefix+key)
		}
	}
	return keys
}
