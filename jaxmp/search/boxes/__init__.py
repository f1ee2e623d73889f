"""A product of many factors in few variables: cheap bounds on whole frontiers of boxes of x, with no LP."""
