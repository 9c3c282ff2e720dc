package directory

import (
	"github.com/tidelogdb/tidelog/storage/codec"
	"github.com/tidelogdb/tidelog/storage/internal/blockfile"
)

// ReadV1 passes each key in a file of version 1 to visit, with its record, which is
// empty for a deletion. Such a file cannot be searched.
func ReadV1(r blockfile.Reader, visit func(key string, record *codec.Decoder)) error {
	var blocks []blockfile.Extent
	err := r.Index(func(d *codec.Decoder) {
		for d.Len() > 0 {
			blocks = append(blocks, blockfile.DecodeExtent(d))
		}
	})
	var raw []byte
	for i := 0; i < len(blocks) && err == nil; i++ {
		err = r.Decode(blocks[i], nil, func(d *codec.Decoder) { raw = d.Decompress(raw) })
		if err == nil {
			err = r.Locate(blocks[i].Offset, visitBlockV1(codec.NewDecoder(raw), visit))
		}
	}
	return err
}

func visitBlockV1(d *codec.Decoder, visit func(key string, record *codec.Decoder)) error {
	for d.Len() > 0 {
		key := string(d.Bytes())
		record := codec.NewDecoder(d.Bytes())
		visit(key, record)
		if err := record.Finish(); err != nil {
			return err
		}
	}
	return d.Err()
}
