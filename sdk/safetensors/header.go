package safetensors

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

const (
	maxHeader   = 100_000_000 // set by the format
	maxRank     = 64          // as in NumPy and PyTorch
	metadataKey = "__metadata__"
)

// entry is a tensor as the header spells it.
type entry struct {
	DType   DType   `json:"dtype"`
	Shape   numbers `json:"shape"`
	Offsets numbers `json:"data_offsets"`
}

// numbers is a JSON list of integers. Unlike a plain slice it refuses null
// for an element, and refuses a huge list before it has been decoded.
type numbers []int64

func (n *numbers) UnmarshalJSON(b []byte) error {
	if list := string(b); strings.Count(list, ",") >= maxRank || strings.Contains(list, "null") {
		return fmt.Errorf("%.40q is not a list of at most %d integers", list, maxRank)
	}
	return json.Unmarshal(b, (*[]int64)(n))
}

// placed is a tensor and its range in the data that follows the header.
type placed struct {
	Info
	start, end int64
}

// decodeHeader returns the tensors in file order. It walks the object key by
// key because decoding into a map would hide a duplicate name.
func decodeHeader(r io.Reader) (tensors []placed, metadata map[string]string, err error) {
	dec := json.NewDecoder(r)
	if open, err := dec.Token(); err != nil || open != json.Delim('{') {
		return nil, nil, errors.New("it is not a JSON object")
	}
	seen := make(map[string]bool)
	for dec.More() {
		key, err := dec.Token()
		if err != nil {
			return nil, nil, err
		}
		name, _ := key.(string)
		if seen[name] {
			return nil, nil, fmt.Errorf("the name %.100q appears twice", name)
		}
		seen[name] = true
		if name == metadataKey {
			if err := dec.Decode(&metadata); err != nil {
				return nil, nil, fmt.Errorf("metadata must map strings to strings: %w", err)
			}
			continue
		}
		var e entry
		if err := dec.Decode(&e); err != nil {
			return nil, nil, fmt.Errorf("tensor %.100q: %w", name, err)
		}
		t, err := e.place(name)
		if err != nil {
			return nil, nil, err
		}
		tensors = append(tensors, t)
	}
	if _, err := dec.Token(); err != nil {
		return nil, nil, fmt.Errorf("its JSON object is not closed: %w", err)
	}
	if _, err := dec.Token(); !errors.Is(err, io.EOF) {
		return nil, nil, errors.New("something other than spaces follows its JSON object")
	}
	slices.SortStableFunc(tensors, func(a, b placed) int {
		return cmp.Or(cmp.Compare(a.start, b.start), cmp.Compare(a.end, b.end))
	})
	return tensors, metadata, nil
}

func (e entry) place(name string) (placed, error) {
	if e.Shape == nil || len(e.Offsets) != 2 {
		return placed{}, fmt.Errorf("tensor %.100q needs a shape and two data_offsets", name)
	}
	t := placed{Info{name, e.DType, make([]int, len(e.Shape))}, e.Offsets[0], e.Offsets[1]}
	for i, d := range e.Shape {
		t.Shape[i] = int(d)
	}
	if err := t.Validate(); err != nil {
		return placed{}, err
	}
	if t.start < 0 || t.end < t.start || t.end-t.start != t.Size() {
		return placed{}, fmt.Errorf("tensor %.100q, %s %v, takes %d bytes, but its data_offsets are %v",
			name, t.DType, t.Shape, t.Size(), e.Offsets)
	}
	return t, nil
}

// checkLayout checks that the tensors cover size bytes, each exactly once.
func checkLayout(tensors []placed, size int64) error {
	var end int64
	for _, t := range tensors {
		switch {
		case t.start < end:
			return fmt.Errorf("tensor %.100q overlaps the one before it", t.Name)
		case t.start > end:
			return fmt.Errorf("there is a hole of %d bytes before tensor %.100q", t.start-end, t.Name)
		}
		end = t.end
	}
	switch {
	case end > size:
		return fmt.Errorf("the file is cut short: its header describes %d bytes of data, and %d follow", end, size)
	case end < size:
		return fmt.Errorf("%d bytes follow the last tensor", size-end)
	}
	return nil
}
