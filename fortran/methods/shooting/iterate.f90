!> A mesh with the unknowns and multipliers at its nodes: the form in which they survive a change of mesh.
module dynowrap_shooting_iterate
   use dynowrap_kinds, only: wp
   use dynowrap_shooting_mesh, only: fraction_of, node_t, part_of
   implicit none (type, external)
   private
   public :: blank_iterate

   type, public :: iterate_t
      type(node_t), allocatable :: nodes(:)
      real(wp), allocatable :: w(:, :)
      real(wp), allocatable :: costates(:, :)  !! Of the step that leads to each node.
      !> (2*rows, nodes) Of the lower and the upper limit of each row; zero where there is none yet.
      real(wp), allocatable :: multipliers(:, :), slacks(:, :)
   contains
      procedure :: split, thin, packed, follow_packed
   end type iterate_t

   !> New nodes inside steps, in the order of time.
   type, public :: cuts_t
      integer :: n = 0
      integer, allocatable :: steps(:)
      real(wp), allocatable :: fractions(:)
      real(wp), allocatable :: states(:, :)  !! The integrated states there.
   contains
      procedure :: add
   end type cuts_t

   real(wp), parameter :: same_fraction = 1.0e-9_wp  !! Nodes of two meshes that are closer are one.
   integer, parameter :: first_room = 64              !! For cuts; it doubles when full.
contains
   pure type(iterate_t) function blank_iterate(nodes, ld, n_states, n_rows) result(iterate)
      type(node_t), intent(in) :: nodes(:)
      integer, intent(in) :: ld, n_states, n_rows

      allocate (iterate%nodes, source=nodes)
      allocate (iterate%w(ld, size(nodes)), iterate%costates(n_states, size(nodes)), &
                iterate%multipliers(2*n_rows, size(nodes)), iterate%slacks(2*n_rows, size(nodes)), source=0.0_wp)
   end function blank_iterate

   pure subroutine add(self, step, fraction, states)
      class(cuts_t), intent(inout) :: self
      integer, intent(in) :: step
      real(wp), intent(in) :: fraction, states(:)

      if (.not. allocated(self%steps)) then
         allocate (self%steps(first_room), source=0)
         allocate (self%fractions(first_room), self%states(size(states), first_room), source=0.0_wp)
      else if (self%n == size(self%steps)) then
         self%steps = [self%steps, self%steps]
         self%fractions = [self%fractions, self%fractions]
         self%states = reshape([self%states, self%states], [size(states), 2*self%n])
      end if
      self%n = self%n + 1
      self%steps(self%n) = step
      self%fractions(self%n) = fraction
      self%states(:, self%n) = states
   end subroutine add

   !> A new node gets interpolated costates and no multipliers, which the optimiser takes for new constraints.
   pure subroutine split(self, cuts)
      class(iterate_t), intent(inout) :: self
      type(cuts_t), intent(in) :: cuts
      type(iterate_t) :: new
      real(wp) :: from
      integer :: old, k, cut

      if (cuts%n == 0) return
      new = blank_iterate(spread(self%nodes(1), 1, size(self%nodes) + cuts%n), size(self%w, 1), &
                          size(self%costates, 1), size(self%slacks, 1)/2)
      cut = 1
      k = 0
      do old = 1, size(self%nodes)
         k = k + 1
         new%w(:, k) = self%w(:, old)
         new%costates(:, k) = self%costates(:, old)
         new%multipliers(:, k) = self%multipliers(:, old)
         new%slacks(:, k) = self%slacks(:, old)
         from = 0
         do while (cut <= cuts%n)
            if (cuts%steps(cut) /= old) exit
            new%nodes(k) = part_of(self%nodes(old), from, cuts%fractions(cut))
            from = cuts%fractions(cut)
            k = k + 1
            new%w(:, k) = self%w(:, old)
            new%w(:size(cuts%states, 1), k) = cuts%states(:, cut)
            new%costates(:, k) = (1 - from)*self%costates(:, old) + from*self%costates(:, old + 1)
            cut = cut + 1
         end do
         new%nodes(k) = part_of(self%nodes(old), from, 1.0_wp)
      end do
      call move_alloc(new%nodes, self%nodes)
      call move_alloc(new%w, self%w)
      call move_alloc(new%costates, self%costates)
      call move_alloc(new%multipliers, self%multipliers)
      call move_alloc(new%slacks, self%slacks)
   end subroutine split

   !> Drop the cuts that are not `kept`. The step before each takes over its span.
   pure subroutine thin(self, kept)
      class(iterate_t), intent(inout) :: self
      logical, intent(in) :: kept(:)
      integer :: k, left(count(kept))

      do k = size(kept), 2, -1
         if (kept(k)) cycle
         self%nodes(k - 1)%span = self%nodes(k - 1)%span + self%nodes(k)%span
         self%nodes(k - 1)%closes = self%nodes(k)%closes
      end do
      left = pack([(k, k=1, size(kept))], kept)
      self%nodes = self%nodes(left)
      self%w = self%w(:, left)
      self%costates = self%costates(:, left)
      self%multipliers = self%multipliers(:, left)
      self%slacks = self%slacks(:, left)
   end subroutine thin

   !> A column for each node: its interval, its fraction, whether a pin put it there, its states, costates and
   !> multipliers.
   pure function packed(self, grid, n_ode) result(columns)
      class(iterate_t), intent(in) :: self
      real(wp), intent(in) :: grid(:)
      integer, intent(in) :: n_ode
      real(wp) :: columns(3 + n_ode + size(self%costates, 1) + size(self%multipliers, 1), size(self%nodes))
      integer :: k, last

      last = 3 + n_ode + size(self%costates, 1)
      do k = 1, size(self%nodes)
         columns(:3, k) = [real(wp) :: self%nodes(k)%interval, fraction_of(self%nodes(k), grid), self%nodes(k)%pin]
         columns(4:3 + n_ode, k) = self%w(:n_ode, k)
         columns(4 + n_ode:last, k) = self%costates(:, k)
         columns(last + 1:, k) = self%multipliers(:, k)
      end do
   end function packed

   !> Give a base mesh the further nodes, the states and the multipliers of a packed iterate, `shift` intervals later.
   !> Intervals past the old horizon keep its last states.
   pure subroutine follow_packed(self, grid, n_ode, old, shift)
      class(iterate_t), intent(inout) :: self
      real(wp), intent(in) :: grid(:), old(:, :)
      integer, intent(in) :: n_ode, shift
      integer :: first(size(grid)), k, source, next, last
      real(wp) :: fraction, share

      do k = size(old, 2) - 1, 1, -1
         first(nint(old(1, k))) = k
      end do
      first(size(grid)) = size(old, 2)
      call self%split(inherited_cuts(self%nodes, grid, n_ode, old, first, shift))
      last = 3 + n_ode + size(self%costates, 1)
      next = 1
      do k = 1, size(self%nodes)
         source = min(self%nodes(k)%interval + shift, size(grid) - 1)
         fraction = fraction_of(self%nodes(k), grid)
         if (self%nodes(k)%opens) next = first(source)
         do while (next < first(source + 1))
            if (old(2, next) >= fraction - same_fraction) exit
            next = next + 1
         end do
         if (k == size(self%nodes)) next = size(old, 2)
         share = 1
         if (k == size(self%nodes) .or. (next < first(source + 1) .and. old(2, next) <= fraction + same_fraction)) then
            self%multipliers(:, k) = old(last + 1:, next)
            next = next + 1
            share = 0
         else if (next > first(source)) then
            share = merge(1.0_wp, old(2, next), next == first(source + 1)) - old(2, next - 1)
            share = min(max((fraction - old(2, next - 1))/max(share, same_fraction), 0.0_wp), 1.0_wp)
         end if
         associate (left => old(:, max(next - 1, 1)), right => old(:, min(next, size(old, 2))))
            self%w(:n_ode, k) = (1 - share)*left(4:3 + n_ode) + share*right(4:3 + n_ode)
            self%costates(:, k) = (1 - share)*left(4 + n_ode:last) + share*right(4 + n_ode:last)
         end associate
         if (self%nodes(k)%interval + shift >= size(grid)) self%w(:n_ode, k) = old(4:3 + n_ode, size(old, 2))
      end do
   end subroutine follow_packed

   pure type(cuts_t) function inherited_cuts(nodes, grid, n_ode, old, first, shift) result(cuts)
      type(node_t), intent(in) :: nodes(:)
      real(wp), intent(in) :: grid(:), old(:, :)
      integer, intent(in) :: n_ode, first(:), shift
      real(wp) :: from, to, latest
      integer :: k, i, source

      do k = 1, size(nodes) - 1
         source = min(nodes(k)%interval + shift, size(grid) - 1)
         from = fraction_of(nodes(k), grid)
         to = 1
         if (.not. nodes(k)%closes) to = fraction_of(nodes(k + 1), grid)
         latest = from
         do i = first(source), first(source + 1) - 1
            if (old(3, i) /= 0 .or. old(2, i) <= latest + same_fraction .or. old(2, i) >= to - same_fraction) cycle
            latest = old(2, i)
            call cuts%add(k, (latest - from)/(to - from), old(4:3 + n_ode, i))
         end do
      end do
   end function inherited_cuts
end module dynowrap_shooting_iterate
