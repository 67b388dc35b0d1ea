"""Images, lists, surfaces and meshes."""
