# `python -m Packaging.file_lists` rewrites these two lists from the tree.
set(MODULE_PYTHON_SCRIPTS
  MultiAtlasSeg.py
  MultiAtlasSegSlicer/__init__.py
  MultiAtlasSegSlicer/child/__init__.py
  MultiAtlasSegSlicer/child/chores.py
  MultiAtlasSegSlicer/child/kernels.py
  MultiAtlasSegSlicer/child/launch.py
  MultiAtlasSegSlicer/child/training_time.py
  MultiAtlasSegSlicer/commands.py
  MultiAtlasSegSlicer/job.py
  MultiAtlasSegSlicer/locate.py
  MultiAtlasSegSlicer/measuring.py
  MultiAtlasSegSlicer/nodes/__init__.py
  MultiAtlasSegSlicer/nodes/corrected.py
  MultiAtlasSegSlicer/nodes/geometry.py
  MultiAtlasSegSlicer/nodes/hints.py
  MultiAtlasSegSlicer/nodes/kept.py
  MultiAtlasSegSlicer/nodes/results.py
  MultiAtlasSegSlicer/nodes/segments.py
  MultiAtlasSegSlicer/nodes/tables.py
  MultiAtlasSegSlicer/nodes/volumes.py
  MultiAtlasSegSlicer/panels/__init__.py
  MultiAtlasSegSlicer/panels/advanced.py
  MultiAtlasSegSlicer/panels/chosen_library.py
  MultiAtlasSegSlicer/panels/compare.py
  MultiAtlasSegSlicer/panels/dialogs.py
  MultiAtlasSegSlicer/panels/edits.py
  MultiAtlasSegSlicer/panels/input_watch.py
  MultiAtlasSegSlicer/panels/kernel_offer.py
  MultiAtlasSegSlicer/panels/library.py
  MultiAtlasSegSlicer/panels/library_sources.py
  MultiAtlasSegSlicer/panels/panel.py
  MultiAtlasSegSlicer/panels/result.py
  MultiAtlasSegSlicer/panels/review.py
  MultiAtlasSegSlicer/panels/section.py
  MultiAtlasSegSlicer/panels/segment.py
  MultiAtlasSegSlicer/panels/session.py
  MultiAtlasSegSlicer/panels/study.py
  MultiAtlasSegSlicer/panels/table_view.py
  MultiAtlasSegSlicer/panels/training_offer.py
  MultiAtlasSegSlicer/parameters.py
  MultiAtlasSegSlicer/result_files.py
  MultiAtlasSegSlicer/review.py
  MultiAtlasSegSlicer/sample_data.py
  MultiAtlasSegSlicer/self_test.py
  MultiAtlasSegSlicer/study_list.py
  MultiAtlasSegSlicer/tasks.py
  MultiAtlasSegSlicer/time_left.py
  )

set(MODULE_PYTHON_RESOURCES
  Resources/Icons/MultiAtlasSeg.png
  Resources/UI/Activity.ui
  Resources/UI/Advanced.ui
  Resources/UI/Compare.ui
  Resources/UI/Library.ui
  Resources/UI/Result.ui
  Resources/UI/Review.ui
  Resources/UI/Segment.ui
  Resources/UI/Study.ui
  )

slicerMacroBuildScriptedModule(
  NAME MultiAtlasSeg
  SCRIPTS ${MODULE_PYTHON_SCRIPTS}
  RESOURCES ${MODULE_PYTHON_RESOURCES}
  WITH_GENERIC_TESTS
  )

if(BUILD_TESTING)
  slicer_add_python_unittest(SCRIPT MultiAtlasSeg.py SLICER_ARGS --no-main-window)
endif()
