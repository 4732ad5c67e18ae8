"""Components for where there are no data at all: empty images, unseen pixels and unseen seasons."""
