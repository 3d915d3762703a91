cmake_minimum_required(VERSION 3.16.3...3.28)

project(MultiAtlasSeg)

set(EXTENSION_CATEGORY "Segmentation")
set(EXTENSION_CONTRIBUTORS "The MultiAtlasSeg contributors")
set(EXTENSION_DESCRIPTION "Labels an MRI scan from your own atlases, and says how far each structure can be trusted.")
set(EXTENSION_DEPENDS "NA")
set(EXTENSION_LICENSE_FILE "${CMAKE_CURRENT_SOURCE_DIR}/LICENSE")
set(EXTENSION_README_FILE "${CMAKE_CURRENT_SOURCE_DIR}/README.md")

# Whoever publishes the extension gives these addresses: of the project's page, of
# MultiAtlasSeg/Resources/Icons/MultiAtlasSeg.png, and of pictures, separated by spaces.
# The Extensions Index reads them from this text, so each must stay one plain string.
set(EXTENSION_HOMEPAGE "NA")
set(EXTENSION_ICONURL "NA")
set(EXTENSION_SCREENSHOTURLS "NA")

find_package(Slicer REQUIRED)
include(${Slicer_USE_FILE})

add_subdirectory(MultiAtlasSegLib)
add_subdirectory(MultiAtlasSeg)

include(${Slicer_EXTENSION_GENERATE_CONFIG})
include(${Slicer_EXTENSION_CPACK})
