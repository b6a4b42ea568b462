!> Measures the kinks of a problem along a solution, which tells how widely to round each.
module dynowrap_shooting_kinks
   use dynowrap_kinds, only: wp, all_finite, is_finite
   use dynowrap_shooting_mesh, only: base_mesh, node_t
   use dynowrap_traced_model, only: traced_model_t
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private

   real(wp), parameter :: resting_share = 1.0e-3_wp  !! A control within this share of its range from zero is at rest.
   real(wp), parameter :: open_range = 1.0e9_wp      !! Bounds this far apart stand for none.
   real(wp), parameter :: least_spread = 1.0e-6_wp   !! An argument that varies by less than this share is constant.
   real(wp), parameter :: scatter = 0.25_wp          !! Of each unknown's range: how far from the solution to look.

   type, public :: kinks_t
      !> Of a node's column: for each kink its argument, zero on it, and the difference between its branch's sides.
      type(traced_model_t), pointer :: probe => null()
      logical, allocatable :: is_branch(:)  !! The others are known to be an abs, a minimum, a norm or the like.
   contains
      procedure :: measure
   end type kinks_t

   type, public :: measures_t
      real(wp), allocatable :: sizes(:)  !! How far each argument ranges; zero tells nothing.
      !> The change of slope at a branch that amounts to a maximum, or to a minimum if negative. Zero at any other,
      !> whose two sides must be blended.
      real(wp), allocatable :: bends(:)
      !> How far all grid points but one, which may merely cross it, keep from each blended branch.
      real(wp), allocatable :: clearances(:)
   end type measures_t
contains
   type(measures_t) function measure(self, program, table) result(found)
      class(kinks_t), intent(in) :: self
      type(transcription_t), intent(in) :: program
      real(wp), intent(in) :: table(:, :)  !! w at each grid point.
      real(wp), allocatable :: columns(:, :), on(:, :), around(:, :)
      integer :: k

      allocate (found%sizes(size(self%is_branch)), found%bends(size(self%is_branch)), source=0.0_wp)
      allocate (found%clearances(size(self%is_branch)), source=huge(1.0_wp))
      columns = grid_columns(program, table)
      if (size(columns, 2) < 2) return
      on = probed(self, columns)
      ! A solution that sits on a kink may show one side of it only.
      do k = 1, program%n
         columns(k, :) = columns(k, :) + scatter*range_of(columns(k, :))*noise(k, size(columns, 2))
      end do
      around = probed(self, columns)
      do k = 1, size(self%is_branch)
         associate (argument => on(2*k - 1, :))
            found%sizes(k) = maxval(abs(argument))
            if (range_of(argument) > least_spread*found%sizes(k)) found%sizes(k) = range_of(argument)
            if (.not. self%is_branch(k)) cycle
            found%bends(k) = bend_of([argument, around(2*k - 1, :)], [on(2*k, :), around(2*k, :)])
            if (found%bends(k) == 0) found%clearances(k) = second_least(abs(argument))
         end associate
      end do
   end function measure

   !> Those of the grid points that a failed integration has not left undefined.
   pure function grid_columns(program, table) result(defined)
      type(transcription_t), intent(in) :: program
      real(wp), intent(in) :: table(:, :)
      real(wp), allocatable :: defined(:, :)
      real(wp) :: columns(program%steps%height, size(table, 2))
      type(node_t) :: nodes(size(table, 2))
      integer :: k, i

      associate (mesh => base_mesh(program%plan, program%grid_of_table(table)))
         nodes = [pack(mesh, mesh%opens), mesh(size(mesh))]
      end associate
      columns = 0
      do k = 1, size(nodes)
         columns(:program%n, k) = table(:, k)
         call program%write_data(nodes(k), columns(:, k))
      end do
      ! Controls that rest on a kink are noise, and only their bounds tell how far they could move.
      do i = program%steps%shape%n_ode + 1, program%n
         if (i > program%n_states .and. i <= program%n_lasting) cycle
         associate (lower => program%lower(i, 1), upper => program%upper(i, 1))
            if (upper - lower >= open_range) cycle
            if (maxval(abs(table(i, :))) < resting_share*(upper - lower)) columns(i, :2) = [lower, upper]
         end associate
      end do
      defined = columns(:, pack([(k, k=1, size(nodes))], [(all_finite(columns(:, k)), k=1, size(nodes))]))
   end function grid_columns

   !> What is not finite counts as zero.
   function probed(self, columns) result(values)
      type(kinks_t), intent(in) :: self
      real(wp), intent(in) :: columns(:, :)
      real(wp) :: values(self%probe%n_out, size(columns, 2))
      integer :: k, status

      values = 0
      do k = 1, size(columns, 2)
         call self%probe%evaluate(columns(:self%probe%n_in, k), values(:, k), status)
      end do
      where (.not. is_finite(values)) values = 0
   end function probed

   !> A branch is a maximum or a minimum if the difference of its sides changes sign with its argument, and only then.
   pure real(wp) function bend_of(arguments, differences) result(bend)
      real(wp), intent(in) :: arguments(:), differences(:)
      logical :: seen(size(arguments)), rising(size(arguments))

      seen = arguments /= 0 .and. differences /= 0
      rising = arguments > 0 .eqv. differences > 0
      bend = 0
      if (.not. (any(seen .and. arguments > 0) .and. any(seen .and. arguments < 0))) return
      if (any(seen .and. rising) .and. any(seen .and. .not. rising)) return
      ! The geometric mean, since a curved side may be far steeper at a few points than near the kink.
      bend = exp(sum(log(abs(pack(differences, seen)/pack(arguments, seen))))/count(seen))
      if (.not. any(seen .and. rising)) bend = -bend
   end function bend_of

   !> Repeatable numbers between -1 and 1, different for each row.
   pure function noise(row, n)
      integer, intent(in) :: row, n
      real(wp) :: noise(n)
      integer :: k

      noise = [(sin((real(row, wp)*n + k)**2), k=1, n)]
   end function noise

   pure real(wp) function range_of(values)
      real(wp), intent(in) :: values(:)

      range_of = maxval(values) - minval(values)
   end function range_of

   pure real(wp) function second_least(values)
      real(wp), intent(in) :: values(:)
      integer :: k

      second_least = minval(values, [(k, k=1, size(values))] /= minloc(values, 1))
   end function second_least
end module dynowrap_shooting_kinks
