"""One run: it joins the space, the records, the planner and the workers."""
